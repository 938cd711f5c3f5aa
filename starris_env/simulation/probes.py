"""The typical slots of each scenario, on which the sizes of a user's constraints are found.

They are Rayleigh channels of the RMS that the config gives, which for a user's own channels is that of those.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from starris_env.link.settings import LinkSettings
from starris_env.multi_user.channels import HOPS, MultiUserChannels
from starris_env.own.channels import OwnChannels
from starris_env.own.config import OwnConfig
from starris_env.problem.constraints import NO_CONSTRAINTS, PROBES, ConstraintSizes, Probes, find_sizes
from starris_env.problem.controls import Control
from starris_env.problem.declarations import own_controls, transmitter_controls
from starris_env.single_link.channels import Channels


def _fading(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((PROBES, *shape, 2)).view(complex)[..., 0] / 2**0.5


def _controls(config: LinkSettings) -> list[Control]:
    """The transmitters' and the user's own. So the sizes are the same with and without `joint`, and in half duplex."""
    return transmitter_controls(config, config.access) + own_controls(config)


def _single_link(config: LinkSettings, rng: np.random.Generator) -> Probes:
    downlink, interference, uplink, direct, echo = config.nominal_rms
    slots = Channels(
        direct=direct * _fading(rng),
        downlink=downlink * _fading(rng, config.num_elements),
        interference=interference * _fading(rng, config.num_elements),
        uplink=uplink * _fading(rng, config.num_elements),
        self_interference=np.abs(echo * _fading(rng)) ** 2,
    )
    return Probes(slots, _controls(config))


def _multi_user(config: LinkSettings, rng: np.random.Generator) -> Probes:
    down, up = config.downlink_sides, config.uplink_sides
    counts = {"M": config.num_elements, "N": config.num_antennas, "K": len(down), "L": len(up)}
    hops = {}
    for (name, axes), rms in zip(HOPS.items(), config.nominal_rms, strict=True):
        hops[name] = rms * _fading(rng, *(counts[axis] for axis in axes))
    return Probes(MultiUserChannels(**hops, downlink_sides=down, uplink_sides=up), _controls(config))


def _own(config: OwnConfig, rng: np.random.Generator) -> Probes:
    """A real array, such as of distances, stands at its RMS."""
    arrays = {}
    for name, form in config.forms.items():
        unit = _fading(rng, *form.shape) if form.is_complex else np.ones((PROBES, *form.shape))
        arrays[name] = form.rms * unit
    return Probes(OwnChannels(arrays, 1), own_controls(config))


_PROBES: dict[str, Callable[[Any, np.random.Generator], Probes]] = {
    "single-link": _single_link,
    "multi-user": _multi_user,
    "flight": _multi_user,
    "own": _own,
}


def typical_slots(config: LinkSettings) -> Any:
    """A flat batch that depends on the config alone."""
    return _PROBES[config.SCENARIO](config, np.random.default_rng(0)).slots


def constraint_sizes(config: LinkSettings) -> ConstraintSizes:
    """The same wherever they are asked for: in an env, in a solver or in a table."""
    if config.constraints is None:
        return NO_CONSTRAINTS
    return find_sizes(config, _PROBES[config.SCENARIO](config, np.random.default_rng(0)))
