"""A full-duplex STAR-RIS link as Gymnasium environments. Importing this package registers the ids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from starris_env.channels import Channels, Coefficients
from starris_env.config import Config
from starris_env.registration import register_all

if TYPE_CHECKING:
    from starris_env.compact import CompactAction, CompactObservation
    from starris_env.config_file import load_config
    from starris_env.env import StarRISEnv
    from starris_env.link import rates
    from starris_env.sb3 import make_sb3_vec_env
    from starris_env.sources import ChannelSource, record_trace
    from starris_env.traces import load_trace, save_trace
    from starris_env.vector import StarRISVectorEnv

__version__ = "0.1.0"

__all__ = [
    "ChannelSource",
    "Channels",
    "Coefficients",
    "CompactAction",
    "CompactObservation",
    "Config",
    "StarRISEnv",
    "StarRISVectorEnv",
    "load_config",
    "load_trace",
    "make_sb3_vec_env",
    "rates",
    "record_trace",
    "save_trace",
]

# These modules load Numba, SciPy or torch, so each waits until it is asked for.
_LAZY = {
    "ChannelSource": "sources",
    "CompactAction": "compact",
    "CompactObservation": "compact",
    "StarRISEnv": "env",
    "StarRISVectorEnv": "vector",
    "load_config": "config_file",
    "load_trace": "traces",
    "make_sb3_vec_env": "sb3",
    "rates": "link",
    "record_trace": "sources",
    "save_trace": "traces",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'starris_env' has no attribute {name!r}")
    return getattr(import_module(f"starris_env.{_LAZY[name]}"), name)


register_all()
