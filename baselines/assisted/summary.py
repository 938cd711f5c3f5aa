"""What the agent sees: a few numbers of about size 1 on a slot and on one design for it."""

from typing import Any, NamedTuple

import numpy as np

from baselines.assisted.sizes import Sizes
from baselines.core.problem import Problem
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.reception import Reception, power
from starris_env.problem.reward import shortfall, slot_reward

_FAINTEST = 1e-4  # of an array's usual power


class Summary(NamedTuple):
    entries: np.ndarray  # (slots, size)
    rewards: np.ndarray  # (slots,): the design's, on the channels that were shown, before any cost of change


def _decades(powers: np.ndarray) -> np.ndarray:
    """`(slots, ·)`: 0 for no power, and 1 for 20 dB above the noise."""
    return np.log10(1 + powers.reshape(len(powers), -1)) / 2


def _alignments(channels: np.ndarray) -> np.ndarray:
    """For each pair of the users `(slots, users, N)`: from 0 for orthogonal channels to 1 for parallel ones."""
    if channels.shape[2] == 1:
        return np.empty((len(channels), 0))
    directions = channels / (np.linalg.norm(channels, axis=2, keepdims=True) + 1e-150)
    first, second = np.triu_indices(channels.shape[1], 1)
    return np.abs(directions @ directions.conj().mT)[:, first, second]


def _of_the_scene(link: Reception) -> list[np.ndarray]:
    both_ways = link.downlink_channels, link.uplink_channels
    gains = [_decades(power(channels).sum(axis=2)) - 1 for channels in both_ways if channels.size]
    alignments = [_alignments(channels) for channels in both_ways]
    return [*gains, *alignments, *([_decades(power(link.leaks))] if link.leaks.size else [])]


def _of_own_arrays(config: Any, channels: Any) -> list[np.ndarray]:
    """Each array's powers over their usual one, averaged along every axis that is as long as the surface."""
    parts = []
    for name, form in config.forms.items():
        relative = channels[name] / form.rms
        of_elements = tuple(axis for axis, size in enumerate(form.shape, 1) if size == config.num_elements)
        if form.is_complex:
            shown = np.log10(power(relative).mean(axis=of_elements) + _FAINTEST)
        else:
            shown = relative.mean(axis=of_elements)
        parts.append(shown.reshape(len(shown), shown[0].size))
    return parts


def summarise(problem: Problem, design: Design, sizes: Sizes) -> Summary:
    """The channels, and then the design's rates, constraints and reward."""
    config = problem.config
    link = play(config, problem.channels, design, problem.weights)
    objective, constraints = judge(link)
    rewards = slot_reward(config, objective, shortfall(link.rates, problem.floors, constraints))

    channels = _of_the_scene(link) if config.rates is None else _of_own_arrays(config, problem.channels)
    rates = np.arcsinh(link.rates / sizes.rate) - 1
    limits = np.arcsinh(constraints / sizes.constraints)
    earned = np.arcsinh(rewards / sizes.objective)[:, None] / 2
    return Summary(np.hstack([*channels, rates, limits, earned]), rewards)
