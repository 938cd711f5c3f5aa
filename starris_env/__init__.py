"""A full-duplex STAR-RIS link as Gymnasium environments. Importing this package registers the ids."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from starris_env.core.moved_modules import keep_importable
from starris_env.envs.registration import register_all
from starris_env.flight.config import FlightConfig
from starris_env.multi_user.channels import MultiUserChannels
from starris_env.multi_user.config import MultiUserConfig
from starris_env.own.channels import OwnChannels
from starris_env.own.config import OwnConfig
from starris_env.problem.controls import Beams, Phases, Shares
from starris_env.problem.reception import Reception
from starris_env.scenarios import rates
from starris_env.single_link.channels import Channels
from starris_env.single_link.config import Config
from starris_env.surface.coefficients import Coefficients

if TYPE_CHECKING:
    from starris_env.envs.compact import CompactAction, CompactObservation
    from starris_env.envs.elements_pettingzoo import make_element_parallel_env
    from starris_env.envs.elements_sb3 import make_element_vec_env
    from starris_env.envs.recording import record_trace
    from starris_env.envs.sb3 import make_sb3_vec_env
    from starris_env.envs.single import StarRISEnv
    from starris_env.envs.vector import StarRISVectorEnv
    from starris_env.files.config_file import load_config
    from starris_env.files.examples import example_trace
    from starris_env.files.traces import load_trace, save_trace
    from starris_env.simulation.element_view import ElementView
    from starris_env.simulation.own_channels import ChannelSource

__version__ = "0.4.0"

__all__ = [
    "Beams",
    "ChannelSource",
    "Channels",
    "Coefficients",
    "CompactAction",
    "CompactObservation",
    "Config",
    "ElementView",
    "FlightConfig",
    "MultiUserChannels",
    "MultiUserConfig",
    "OwnChannels",
    "OwnConfig",
    "Phases",
    "Reception",
    "Shares",
    "StarRISEnv",
    "StarRISVectorEnv",
    "example_trace",
    "load_config",
    "load_trace",
    "make_element_parallel_env",
    "make_element_vec_env",
    "make_sb3_vec_env",
    "rates",
    "record_trace",
    "save_trace",
]

# These modules load Numba, SciPy or torch, so each waits until it is asked for.
_LAZY = {
    "ChannelSource": "simulation.own_channels",
    "CompactAction": "envs.compact",
    "CompactObservation": "envs.compact",
    "ElementView": "simulation.element_view",
    "StarRISEnv": "envs.single",
    "StarRISVectorEnv": "envs.vector",
    "example_trace": "files.examples",
    "load_config": "files.config_file",
    "load_trace": "files.traces",
    "make_element_parallel_env": "envs.elements_pettingzoo",
    "make_element_vec_env": "envs.elements_sb3",
    "make_sb3_vec_env": "envs.sb3",
    "record_trace": "envs.recording",
    "save_trace": "files.traces",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'starris_env' has no attribute {name!r}")
    return getattr(import_module(f"starris_env.{_LAZY[name]}"), name)


keep_importable(
    __name__,
    {
        "channels": "single_link.channels",
        "compact": "envs.compact",
        "config": "single_link.config",
        "env": "envs.single",
        "per_element": "simulation",
        "per_element.view": "simulation.element_view",
        "sb3": "envs.sb3",
        "traces": "files.traces",
        "vector": "envs.vector",
    },
)
register_all()
