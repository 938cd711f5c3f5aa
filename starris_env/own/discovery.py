"""What an env finds out about a user's functions before it plays them."""

import dataclasses
from typing import NamedTuple

import numpy as np

from starris_env.own.channels import OwnChannels, forms_of
from starris_env.own.config import OwnConfig
from starris_env.own.model import sample_of
from starris_env.own.parameters import Watched
from starris_env.problem import functions
from starris_env.problem.declarations import FromConfig, own_controls
from starris_env.problem.own_link import OwnLink, rates_of
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.trial import TRIAL_SLOTS, try_on


class Discovered(NamedTuple):
    config: OwnConfig  # with its `system`
    unread: list[str]  # the parameters that no function has read


def _random_design(config: OwnConfig) -> Design:
    """Flat designs for the trial's slots, whose elements are legal but for any hardware."""
    rng = np.random.default_rng(0)
    surface = np.exp(2j * np.pi * rng.random((TRIAL_SLOTS, 2, config.num_elements)))
    reflected = np.ones(surface[:, 0].shape) if config.only_reflects else rng.uniform(0.1, 0.9, surface[:, 0].shape)
    surface *= np.sqrt(np.stack([reflected, 1 - reflected], axis=1))
    return Design(surface, {each.name: each.drawn(rng, (TRIAL_SLOTS,)) for each in own_controls(config)})


def _count_users(config: OwnConfig, slots: OwnChannels, design: Design) -> int:
    link = OwnLink(np, config, slots, design.surface, dict(design.controls))
    users = rates_of(link, users=None).shape[-1]
    for name in ("weights", "min_rates"):
        values = getattr(config, name)
        if isinstance(values, tuple) and len(values) != users:
            raise ValueError(
                f"{name} has {len(values)} values, expected one for each of the {users} users that "
                f"{functions.describe(config, 'rates')} returns"
            )
    return users


def _results(config: OwnConfig, slots: OwnChannels, design: Design) -> np.ndarray:
    link = play(config, slots, design, np.tile(config.user_weights, (TRIAL_SLOTS, 1)))
    objective, constraints = judge(link)
    return np.hstack([link.rates, objective[:, None], constraints])


def _side_matters(side: int, config: OwnConfig, slots: OwnChannels, design: Design, usual: np.ndarray) -> bool:
    changed = design.surface.copy()
    changed[:, side] *= 0.5 * np.exp(1j * np.arange(config.num_elements))
    return not np.array_equal(usual, _results(config, slots, design._replace(surface=changed)))


def _with(config: OwnConfig, **values: object) -> OwnConfig:
    """A copy that is not checked again."""
    made = object.__new__(OwnConfig)
    vars(made).update(config.to_dict() | values)
    return made


def discover(config: OwnConfig, sample: OwnChannels | None) -> Discovered:
    """Try the functions on a flat `sample` of slots, or else on the `channel_model`. A faulty one is refused."""
    parameters = Watched(config.parameters)
    watched = _with(config, parameters=parameters)
    if isinstance(config.controls, FromConfig):
        config.controls.function(watched)
    if sample is None:
        sample = sample_of(watched)
    slots = sample[np.arange(TRIAL_SLOTS) % sample.shape[0]]
    design = _random_design(config)

    channels = {name: tuple(form) for name, form in forms_of(sample).items()}
    system = {"users": 1, "sides": (True, True), "channels": channels}
    system["users"] = _count_users(_with(watched, system=system), slots, design)
    watched = _with(watched, system=system)
    try_on(watched, slots, design)
    results = _results(watched, slots, design)
    system["sides"] = tuple(_side_matters(side, watched, slots, design, results) for side in range(2))
    return Discovered(dataclasses.replace(config, system=system), sorted(parameters.unread))
