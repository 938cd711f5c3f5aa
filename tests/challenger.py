"""Plain local searches on an env's own reward, which try to improve on a baseline's action within its own rules."""

import itertools
import warnings

import gymnasium as gym
import numpy as np

import baselines

CANDIDATES = 256
# The baselines that are held to less than their env allows.
KEEP_MODES = ("conventional",)
KEEP_SURFACE = ("random-phases", "no-surface")


def best_baseline(config):
    """The strongest named policy on a multi-user link."""
    if config.protocol in ("ts", "off"):
        return {"ts": "hd", "off": "no-surface"}[config.protocol]
    return "robust" if config.reconfiguration_cost else "multistart"


class Slot:
    """The one slot that `envs` play, and the entries of an `action` there that the baseline `name` may choose."""

    def __init__(self, envs, action, name):
        self.envs, self.config = envs, envs.config
        self.surface_entries = self.config.surface_entries
        self.per_element = self.surface_entries // self.config.num_elements
        self.free = np.ones(action.size, bool)
        if name in KEEP_SURFACE:
            self.free[: self.surface_entries] = False
        elif name in KEEP_MODES:
            in_use = np.abs(action[: self.surface_entries]).reshape(-1, 2).any(axis=1)
            self.free[: self.surface_entries] = np.repeat(in_use, 2)
        self._must_meet = self._played(action[None])[1][0]

    def _played(self, actions):
        self.envs.reset()
        _, rewards, _, _, info = self.envs.step(np.resize(actions, (CANDIDATES, actions.shape[1])))
        return rewards[: len(actions)], info["qos_met"][: len(actions)]

    def play(self, actions):
        """The rewards, and whether each action counts: the baselines keep to floors that they can meet."""
        parts = [self._played(actions[first : first + CANDIDATES]) for first in range(0, len(actions), CANDIDATES)]
        rewards, met = (np.concatenate(each) for each in zip(*parts, strict=True))
        return rewards, met >= self._must_meet


def _moves(slot, action, slope, rng):
    """Steps along the slope, in all entries and in one; an element drawn anew; and a gain or a control by decades."""
    sizes = 10 ** rng.uniform(-3.5, 0, (CANDIDATES, 1))
    noise, index = rng.standard_normal((CANDIDATES, action.size)), np.arange(action.size)
    is_surface = index < slot.surface_entries
    # An active surface may be decades below its full gain.
    lengths = np.where(is_surface, min(np.abs(action[is_surface]).max(), 1), 1)
    one_entry = index == rng.integers(action.size, size=(CANDIDATES, 1))
    one_element = index // slot.per_element == rng.integers(slot.config.num_elements, size=(CANDIDATES, 1))
    one_control = index == rng.integers(slot.surface_entries, action.size + 1, size=(CANDIDATES, 1))
    factors = 10 ** (rng.uniform(-7, 2, (CANDIDATES, 1)) * sizes**0.25)
    steps = [
        sizes * slope * lengths,
        0.1 * sizes * noise * lengths,
        3 * sizes * noise * one_entry * lengths,
        (noise / 2 * lengths - action) * one_element,
        (factors - 1) * action * is_surface,
        (factors - 1) * (action - np.sign(action)) * one_control,
    ]
    kinds = np.arange(CANDIDATES) % len(steps)
    return (action + slot.free * np.choose(kinds[:, None], steps)).clip(-1, 1)


def polish(slot, action, rounds, rng):
    """The best reward that small steps from `action` find."""
    (best,), _ = slot.play(action[None])
    for _ in range(rounds):
        slope = slot.play(action + 1e-6 * np.diag(slot.free))[0] - best
        moves = _moves(slot, action, slope / (np.abs(slope).max() + 1e-300), rng)
        rewards, counts = slot.play(moves)
        rewards = np.where(counts, rewards, -np.inf)
        if rewards.max() > best:
            best, action = rewards.max(), moves[rewards.argmax()]
    return best


def _settings_of_elements(slot, action):
    """`(M, settings, per element)`: each element on every point of its grids, at the amplitudes that it has."""
    config, sides = slot.config, slot.per_element // 2
    elements = action[: slot.surface_entries].reshape(config.num_elements, sides, 2)
    amplitudes = np.linalg.norm(elements, axis=2)
    levels = 2 ** min(config.phase_bits or 2, 3)
    phases = np.exp(2j * np.pi * np.arange(levels) / levels)
    if config.protocol == "ms":
        shapes = np.concatenate([np.outer(phases, mode) for mode in np.eye(2)])
        settings = amplitudes.max(axis=1)[:, None, None] * shapes
    elif config.coupling_binds:
        settings = amplitudes[:, None] * np.concatenate([np.outer(phases, (1, turn)) for turn in (1j, -1j)])
    else:
        settings = amplitudes[:, None] * np.array(list(itertools.product(phases, repeat=sides)))
    entries = np.ascontiguousarray(settings).view(float)
    is_held = ~slot.free[: slot.surface_entries].reshape(config.num_elements, 1, -1)
    is_allowed = ~((entries != 0) & is_held).any(axis=2, keepdims=True)
    return np.where(is_allowed, entries, elements.reshape(config.num_elements, 1, -1))


def restart(slot, action, restarts, rng):
    """The best reward of ascents by single elements, each from the best action with up to 60 % of them drawn anew."""
    settings = _settings_of_elements(slot, action)
    count, options, width = settings.shape
    (best,), _ = slot.play(action[None])
    for _ in range(restarts):
        now, value = action.copy(), -np.inf
        kicked = np.flatnonzero(rng.random(count) < 0.6 * rng.random())
        now[: count * width].reshape(count, width)[kicked] = settings[kicked, rng.integers(options, size=len(kicked))]
        while True:
            tried = np.tile(now, (count, options, 1))
            for element in range(count):
                tried[element, :, element * width : (element + 1) * width] = settings[element]
            tried = tried.reshape(-1, action.size)
            rewards, counts = slot.play(tried)
            rewards = np.where(counts, rewards, rewards - 1e6)
            if rewards.max() <= value + 1e-9:
                break
            now, value = tried[rewards.argmax()], rewards.max()
        if value > best:
            best, action = value, now
    return best


def challenge(env_id, settings, slots=4, rounds=40, policy=None, restarts=0, spoiled=None):
    """The mean reward of a baseline, by default the best, in the first slots of some episodes, and the best found.

    There are `restarts` only where the phases have a grid. `spoiled(actions)` stands in for the baseline's own.
    """
    seen = gym.make_vec(env_id, slots, **settings)
    observations = seen.reset(seed=0)[0]
    name = policy or best_baseline(seen.config)
    actions = baselines.solver_policy(name, seen.config)(observations).astype(float)
    if spoiled:
        actions = spoiled(actions)
    rewards, rng = [], np.random.default_rng(0)
    for index, action in enumerate(actions):
        with warnings.catch_warnings(action="ignore"):  # of settings that shaped these channels already
            envs = gym.make_vec(env_id, CANDIDATES, **settings, channel_source=seen.channels[index : index + 1])
        slot = Slot(envs, action, name)
        best = polish(slot, action, rounds, rng)
        if restarts and seen.config.phase_bits and name not in KEEP_SURFACE:
            best = max(best, restart(slot, action, restarts, rng))
        rewards.append((slot.play(action[None])[0][0], best))
    return np.mean(rewards, axis=0)
