"""Train the recurrent policy through the simulator's gradient. That is model-based, not RL.

The link runs in torch here, so that a reward's gradient flows back through earlier reports to earlier actions.
Each update plays a window of slots in a few groups of episodes, which are at different ages, and ascends the reward.
A probe still pays after the window has ended, so the loss also rewards how well the last belief fits the true channels.
"""

import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, get_device, set_random_seed
from torch import Tensor

from agents.networks.feedback.parts import State, conjugate, power, times, total
from agents.networks.feedback.policy import RecurrentPolicy
from agents.networks.surface_twin import XP, link_reward
from agents.training.learners import Learner
from agents.training.runs import Run
from baselines.core.seeds import training_seed
from baselines.imperfect.learned_prediction.rotated_adam import RotatedAdam
from starris_env import Config
from starris_env.problem.physics import Effective, receive
from starris_env.simulation.replay import replay

_TAMED_SLOTS = 8
_GREATEST_OVER_MEDIAN = 2.5


class TrueSlots(NamedTuple):
    """True channels and the measurements' noise, with leading axes `(...)`. Each is over its nominal RMS."""

    cascades: Tensor  # (..., 3, 2, M)
    direct: Tensor  # (..., 3, 2, 1), which is zero but for the downlink
    noise: Tensor  # (..., 3, 2, 1)
    self_interference: Tensor  # (..., 1), as an amplitude


def record(env: Any, seed: int, slots: int) -> TrueSlots:
    """`(slots, envs)` from a vector env. The first slot is empty: its report is an episode's first observation."""
    env.reset(seed=seed)
    config, generator = env.config, np.random.default_rng(seed)
    waves = np.zeros((slots, env.num_envs, 3, config.num_elements + 2), np.complex64)
    residual = np.zeros((slots, env.num_envs, 1), np.float32)
    for slot, (true, _) in enumerate(replay(env.simulator, slots - 1), 1):
        waves[slot, :, :, :-2] = np.stack([true.downlink, true.interference, true.uplink], 1)
        waves[slot, :, 0, -2], residual[slot, :, 0] = true.direct, true.self_interference
    noise = generator.normal(0, (2 * config.pilot_symbols) ** -0.5, (slots - 1, env.num_envs, 3, 2))
    waves[1:, :, :, -1] = noise.view(complex)[..., 0]
    scaled = torch.view_as_real(torch.from_numpy(waves)).mT / torch.tensor(config.nominal_rms[:3]).view(3, 1, 1)
    cascades, direct, errors = scaled.split([config.num_elements, 1, 1], -1)
    return TrueSlots(cascades, direct, errors, torch.from_numpy(residual).sqrt() / (config.nominal_rms[4] or 1))


def measure(policy: RecurrentPolicy, radiated: Tensor, true: TrueSlots) -> tuple[Tensor, Tensor]:
    """The three received sums `(B, 3, 2, 1)` under surfaces laid out like actions, and the frames that report them."""
    reflect, transmit = radiated.reshape(len(radiated), -1, 2, 2).permute(0, 2, 3, 1).unbind(1)
    sums = total(times(true.cascades, torch.stack([reflect, transmit, transmit], 1))) + true.direct
    measured = (sums + true.noise) / policy.units
    measured = power(measured) if policy.config.feedback == "powers" else measured
    return sums, torch.cat([radiated, true.self_interference, measured.flatten(1)], 1)


def reward(config: Config, sums: Tensor, self_interference: Tensor) -> Tensor:
    """The env's reward, from what `measure` gives and the slots' amplitude."""
    sums, rms = sums.double(), config.nominal_rms
    signal, leak, uplink = (torch.complex(*sums[..., i, :, :, None].unbind(-3)) * rms[i] for i in range(3))
    channels = Effective(signal, uplink, leak, self_interference[..., None].double() * rms[4] + 0j)
    link = receive(XP, config, channels, {}, sums.new_tensor(config.weights))
    return link_reward(link, sums.new_tensor(config.floors)).float()


class _Tame(torch.autograd.Function):
    """Passes a state on. Going back, it shrinks the gradient of an episode that has lost its null and is chaotic."""

    @staticmethod
    def forward(ctx: Any, *state: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.view_as(part) for part in state)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        norms = gradients[0].flatten(1).norm(dim=1)
        factors = (_GREATEST_OVER_MEDIAN * norms.median() / (norms + 1e-20)).clamp(max=1)
        return tuple(each * factors.view(-1, *[1] * (each.dim() - 1)) for each in gradients)


def _slot(policy: RecurrentPolicy, state: State, true: TrueSlots) -> tuple[Tensor, State]:
    """Play the state's action, and choose the next from the oldest of the reports that are under way."""
    sums, frame = measure(policy, state["action"], true)
    frames = torch.cat([state["frames"], frame[:, None]], 1)
    action, following = policy.step(frames[:, 0], state)
    following |= {"action": action, "frames": frames[:, 1:]}
    return sums, {name: following[name].contiguous() for name in state}


def _fit(mean: Tensor, cascades: Tensor) -> Tensor:
    """`(B, 3)` the squared correlation of believed and true cascades, which ignores their common phase."""
    shared = power(total(times(conjugate(mean), cascades)))
    return (shared / (total(power(mean)) * total(power(cascades)) + 1e-6)).flatten(1)


class FeedbackLearner(Learner):
    policy: RecurrentPolicy

    def __init__(self, run: Run, device: str, logger: Logger) -> None:
        self._run, self._logger, recipe = run, logger, run.recipe
        set_random_seed(run.seed)
        env: Any = gym.make_vec(run.env, recipe["num_envs"] // recipe["groups"], **run.settings)
        self._env, spaces = env, (env.single_observation_space, env.single_action_space)
        self.policy = RecurrentPolicy(*spaces, ConstantSchedule(0.0), env.config.to_dict(), **recipe["policy_kwargs"])
        self.policy.to(get_device(device))
        self.optimisers, self.steps_done = [RotatedAdam(self.policy.parameters())], 0
        self._window = int(min(recipe["window"], env.simulator.source.episode_slots // recipe["groups"]))
        self._compiled = torch.compile(_slot, dynamic=False) if run.steps >= recipe["compile_from_steps"] else None

    def _slot(self, state: State, true: TrueSlots) -> tuple[Tensor, State]:
        if self._compiled is not None:
            try:
                return self._compiled(self.policy, state, true)
            except RuntimeError as error:
                self._compiled, reason = None, str(error).strip().splitlines()[0]
                warnings.warn(f"training takes about three times as long without a compiler: {reason}", stacklevel=2)
        return _slot(self.policy, state, true)

    def _radiated(self, action: Tensor) -> Tensor:
        """The action behind the hardware. Gradients pass through as if there were none."""
        if not self.policy.config.real_hardware:
            return action
        actions = self._env.simulator.actions
        surface = action.new_tensor(actions.encode(actions.decode(action.detach().cpu().numpy())))
        return action + (surface * (action != 0).any(1, keepdim=True) - action).detach()

    def _play(self, state: State, true: TrueSlots) -> tuple[Tensor, State]:
        """Each episode's worth in this window, for each slot of it, and the state at its end."""
        state, received = {name: part.detach().requires_grad_(name != "clock") for name, part in state.items()}, []
        for index, slot in enumerate(zip(*true, strict=True), 1):
            if index % _TAMED_SLOTS == 0:
                names = [name for name in state if state[name].requires_grad]
                state |= zip(names, _Tame.apply(*(state[name] for name in names)), strict=True)
            sums, state = self._slot(state | {"action": self._radiated(state["action"])}, TrueSlots(*slot))
            received.append(sums)
        worth = reward(self.policy.config, torch.stack(received), true.self_interference).sum(0)
        fit = _fit(self.policy.net.believed(state), true.cascades[-1])
        worth = worth + (fit + 0.03).log2() @ fit.new_tensor(self._run.recipe["belief_worth"])
        return worth / self._window, state

    def learn(self, round_index: int, steps: int) -> None:
        run, policy, optimiser, window = self._run, self.policy, self.optimisers[0], self._window
        groups, size, seed = run.recipe["groups"], self._env.num_envs, training_seed(run.seed, round_index)
        optimiser.param_groups[0]["lr"] = run.scheduled("learning_rate", round_index)
        under_way = policy.config.csi_delay, policy.frame_size
        shapes = policy.net.shapes | {"action": policy.action_space.shape, "frames": under_way}
        state = {name: torch.zeros(groups * size, *shape, device=policy.device) for name, shape in shapes.items()}
        episodes: list[list[TrueSlots]] = [[] for _ in range(groups)]  # the windows that each group has still to play
        for update in range(-(-steps // (groups * size * window))):
            for group in range(groups):
                if not episodes[group]:  # a round's first episodes have unlike lengths, which sets the groups apart
                    slots = record(self._env, seed, window * (groups if update else group + 1))
                    pieces = (part.split(window) for part in slots)
                    episodes[group] = [TrueSlots(*each) for each in zip(*pieces, strict=True)]
                    seed, rows = seed + size, torch.arange(group * size, (group + 1) * size, device=policy.device)
                    state = {name: part.detach().index_fill(0, rows, 0) for name, part in state.items()}
            windows = [each.pop(0) for each in episodes]
            true = TrueSlots(
                *(torch.cat(each, 1).contiguous().to(policy.device) for each in zip(*windows, strict=True))
            )
            # These episodes are shorter than the env's, so their start counts for less.
            weights = torch.where(state["clock"].flatten() < 2 * window, run.recipe["start_weight"], 1.0)
            worth, state = self._play(state, true)
            loss = -(worth * weights).sum() / weights.sum()
            optimiser.zero_grad()
            loss.backward()
            norm = torch.nn.utils.clip_grad_norm_(policy.parameters(), run.recipe["greatest_gradient"])
            if norm.isfinite():
                optimiser.step()
            self._logger.record_mean("train/loss", loss.item())
            self._logger.record_mean("train/gradient", norm.item())
            self.steps_done += groups * size * window
