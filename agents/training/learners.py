"""The two ways to improve a policy for one round: an SB3 algorithm, or gradients through the rate formula.

A round starts from seeds of its own, so a run that is resumed from a checkpoint ends exactly like an unbroken one.
"""

import math
from importlib import import_module
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule, get_device, set_random_seed
from torch import Tensor

from agents.networks.catalogue import SB3_ALGORITHMS, policy_class
from agents.networks.multi_user.steering import Steering
from agents.networks.policies import ElementwisePolicy
from agents.networks.scenarios import family_of
from agents.networks.single_link.parts import PooledGains
from agents.networks.surface_twin import as_action
from agents.training.prediction import PredictorFit
from agents.training.runs import Run
from baselines.core.phasors import as_tensor
from baselines.core.seeds import training_seed
from starris_env import StarRISVectorEnv, make_element_vec_env
from starris_env.envs.sb3 import make_sb3_vec_env

_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_SIZES_IN_A_RANGE = 7
_WATCHED_SEEDS = 10**6  # past a round's first seed, so that the predictor meets other episodes than the policy
_SEQUENTIAL_EPISODE_SLOTS = 32  # short, so that a round sees many users' paths


def prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def section(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(f"{prefix}/"): t for name, t in tensors.items() if name.startswith(f"{prefix}/")}


class Learner:
    """A policy with its optimisers."""

    policy: BasePolicy
    optimisers: list[torch.optim.Optimizer]
    steps_done: int

    def learn(self, round_index: int, steps: int) -> None:
        raise NotImplementedError

    def state(self) -> dict[str, Tensor]:
        """All that the next round depends on, as plain tensors."""
        tensors = {"steps_done": torch.tensor(self.steps_done), **prefixed("policy", self.policy.state_dict())}
        for i, optimiser in enumerate(self.optimisers):
            for parameter, moments in optimiser.state_dict()["state"].items():
                tensors |= prefixed(f"optimiser{i}/{parameter}", moments)
        return tensors

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self.steps_done = int(tensors["steps_done"])
        self.policy.load_state_dict(section("policy", tensors))
        for i, optimiser in enumerate(self.optimisers):
            saved = section(f"optimiser{i}", tensors)
            moments = {int(key): section(key, saved) for key in {name.split("/")[0] for name in saved}}
            optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})


class _GainNoise(BaseCallback):
    """Shakes a network's pooled gains while an off-policy algorithm collects transitions, and never while it learns."""

    def __init__(self, policy: BasePolicy, std: float) -> None:
        super().__init__()
        self._std, self._gains = (
            std,
            [module for module in policy.modules() if isinstance(module, PooledGains | Steering)],
        )

    def _on_rollout_start(self) -> None:
        for gains in self._gains:
            gains.noise = self._std

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        for gains in self._gains:
            gains.noise = 0.0


class SB3Learner(Learner):
    """Reinforcement learning: the algorithm sees observations and rewards, and nothing else."""

    def __init__(self, run: Run, device: str, logger: Logger) -> None:
        self._run, self._env = run, make_sb3_vec_env(run.env, run.recipe["num_envs"], **run.training_settings())
        self._make_model(device, logger)
        if (run.algo, run.policy, self.model.gamma) == ("td3", "elementwise", 0):
            self.model.actor_target.idle = True

    def _make_model(self, device: str, logger: Logger, **sizes: int) -> None:
        run, recipe = self._run, self._run.recipe
        algorithm = import_module("sb3_contrib").TRPO if run.algo == "trpo" else SB3_ALGORITHMS[run.algo]
        keywords = {"policy_kwargs": dict(recipe["policy_kwargs"]), "seed": run.seed, "device": device}
        self.model = model = algorithm(
            policy_class(run.algo, run.policy), self._env, **keywords, **sizes, **recipe["sb3"]
        )
        model.set_logger(logger)
        self.policy, self.steps_done = model.policy, 0
        self._off_policy = isinstance(model, OffPolicyAlgorithm)
        parts = (model.actor, model.critic) if run.algo in ("sac", "td3", "ddpg") else (model.policy,)
        self.optimisers = [part.optimizer for part in parts]
        if run.algo == "sac":
            self.optimisers.append(model.ent_coef_optimizer)

    def learn(self, round_index: int, steps: int) -> None:
        model, seed = self.model, training_seed(self._run.seed, round_index)
        model.set_random_seed(seed % 2**32)
        self._env.seed(seed)
        model.set_env(self._env, force_reset=True)
        model.lr_schedule = ConstantSchedule(self._run.scheduled("learning_rate", round_index))
        if "noise" in self._run.recipe:
            self._set_noise(self._run.scheduled("noise", round_index))
        shakes = "gain_noise" in self._run.recipe
        callback = _GainNoise(self.policy, self._run.scheduled("gain_noise", round_index)) if shakes else None
        model.learn(steps, callback, reset_num_timesteps=False)
        self.steps_done = model.num_timesteps

    def _set_noise(self, std: float) -> None:
        model, size = self.model, math.prod(self.model.action_space.shape)
        if self._run.algo == "ppo":
            model.policy.log_std.requires_grad_(False).fill_(math.log(std))
        elif self._run.algo == "sac":
            model.target_entropy = size * math.log(std * math.sqrt(2 * math.pi * math.e))
        elif self._run.algo == "dqn":  # the share of steps that explore
            model.exploration_schedule, model.exploration_rate = ConstantSchedule(std), std
        else:
            model.action_noise = NormalActionNoise(np.zeros(size), np.full(size, std))

    def state(self) -> dict[str, Tensor]:
        tensors, model = super().state(), self.model
        counters = [model._n_updates]
        if self._off_policy:
            buffer = model.replay_buffer
            counters += [buffer.pos, buffer.full]
            tensors |= prefixed("buffer", {name: torch.from_numpy(getattr(buffer, name)) for name in _BUFFER_ARRAYS})
        if self._run.algo == "sac":
            tensors["log_ent_coef"] = model.log_ent_coef.detach()
        return tensors | {"counters": torch.tensor(counters)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        super().restore(tensors)
        model, counters = self.model, tensors["counters"].tolist()
        model.num_timesteps, model._n_updates = self.steps_done, counters[0]
        if self._off_policy:
            buffer = model.replay_buffer
            buffer.pos, buffer.full = counters[1], bool(counters[2])
            for name, saved in section("buffer", tensors).items():
                getattr(buffer, name)[:] = saved.numpy()
        if self._run.algo == "sac":
            model.log_ent_coef.data.copy_(tensors["log_ent_coef"])


class ElementLearner(SB3Learner):
    """A stock algorithm and network on the per-element view. The run's steps count slots, and the model's elements."""

    def __init__(self, run: Run, device: str, logger: Logger) -> None:
        self._run, links = run, run.recipe["num_envs"]
        self._env = make_element_vec_env(run.env, links, discrete=run.algo == "dqn", **run.training_settings())
        self._elements = self._env.num_envs // links
        # The recipes give their sizes in slots.
        sizes = {name: slots * self._elements for name, slots in run.recipe["slots"].items()}
        self._make_model(device, logger, **sizes)

    def learn(self, round_index: int, steps: int) -> None:
        super().learn(round_index, steps * self._elements)
        self.steps_done = self.model.num_timesteps // self._elements

    def restore(self, tensors: dict[str, Tensor]) -> None:
        super().restore(tensors)
        self.model.num_timesteps = self.steps_done * self._elements


class GradientLearner(Learner):
    """Model-based, not RL: it ascends the reward's own gradient, which needs the rate formula and the true channels."""

    policy: ElementwisePolicy

    def __init__(self, run: Run, device: str, logger: Logger) -> None:
        self._run, self._logger, self._device = run, logger, get_device(device)
        set_random_seed(run.seed)
        settings = run.training_settings()
        made = gym.make(run.env, **settings)
        shape = run.recipe["policy_kwargs"]
        self.policy = ElementwisePolicy(made.observation_space, made.action_space, ConstantSchedule(0.0), **shape)
        self.policy.to(self._device)
        self.optimisers, self.steps_done = [torch.optim.Adam(self.policy.net.parameters(), betas=(0.9, 0.99))], 0
        sizes = [self.policy.config.num_elements]
        if run.elements_range:
            sizes = np.geomspace(run.elements_range[0], run.elements_range[1], _SIZES_IN_A_RANGE).round().tolist()
        self._links: list[tuple[Any, Any]] = []
        for size in sizes:
            env: Any = gym.make_vec(run.env, run.recipe["num_envs"], **settings | {"num_elements": int(size)})
            self._links.append((env, family_of(env.config).twin(env.config).to(self._device)))

    def _loss(self, env: StarRISVectorEnv, twin: Any, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The loss of the current slot and the next observation, through whose surface gradients flow on."""
        simulator, layout = env.simulator, twin.layout
        true = twin.slot(simulator.source.slot, simulator.floors)
        # Under MS, drawn modes keep the logits from saturating before they have learned anything.
        proposal = self.policy.net(twin, observation, sample=True)
        surface, controls = twin.command(proposal.action)
        previous = twin.current_surface(observation)
        loss = -twin.reward(true, surface, controls, previous).mean()
        if self.policy.net.estimator is not None:
            loss = loss + twin.estimation_error(proposal.slot, true)
        following = as_tensor(simulator.step(proposal.action.detach().cpu().numpy())[0], self._device)
        if previous is not None:
            parts = [following[:, : layout.frames_end], as_action(surface), following[:, layout.surface_end :]]
            following = torch.cat(parts, dim=1)
        return loss, following

    def learn(self, round_index: int, steps: int) -> None:
        run, optimiser = self._run, self.optimisers[0]
        optimiser.param_groups[0]["lr"] = run.scheduled("learning_rate", round_index)
        seed, unroll = training_seed(run.seed, round_index), run.recipe["unroll"]
        torch.manual_seed(seed)
        observations = [
            as_tensor(env.reset(seed=seed + i * env.num_envs)[0], self._device)
            for i, (env, _) in enumerate(self._links)
        ]
        for update in range(math.ceil(steps / (run.recipe["num_envs"] * unroll))):
            turn = update % len(self._links)
            (env, twin), observation, losses = self._links[turn], observations[turn], []
            for _ in range(unroll):
                loss, observation = self._loss(env, twin, observation)
                losses.append(loss)
                # Where slots do not depend on each other, fresh episodes teach more than correlated slots.
                length = _SEQUENTIAL_EPISODE_SLOTS if twin.config.reconfiguration_cost else 1
                trace_slots = env.simulator.source.episode_slots
                if env.simulator.slot >= (length if trace_slots == math.inf else trace_slots):
                    observation = as_tensor(env.reset()[0], self._device)
            observations[turn] = observation.detach()
            optimiser.zero_grad()
            total = torch.stack(losses).mean()
            total.backward()
            torch.nn.utils.clip_grad_norm_(self.policy.net.parameters(), 1.0)
            optimiser.step()
            self._logger.record_mean("train/loss", total.item())
            self.steps_done += env.num_envs * unroll


class PredictingLearner(Learner):
    """Spends a share of each round on fitting the policy's predictor, and the rest on another learner."""

    def __init__(self, run: Run, inner: Learner) -> None:
        policy: Any = inner.policy
        self._run, self._inner, self.policy, self.steps_done = run, inner, policy, 0
        self._fit = PredictorFit(run, policy.predictor, family_of(policy.config).twin(policy.config).to(policy.device))
        self.optimisers = inner.optimisers
        self.optimisers.append(self._fit.optimiser)

    def learn(self, round_index: int, steps: int) -> None:
        run, recipe, before = self._run, self._run.recipe["prediction"], self._inner.steps_done
        slots, rate = int(recipe["share"] * steps), recipe["speed"] * run.scheduled("learning_rate", round_index)
        watched = self._fit.learn(training_seed(run.seed, round_index) + _WATCHED_SEEDS, slots, rate)
        self._inner.learn(round_index, steps - slots)
        self.steps_done += watched + self._inner.steps_done - before

    def state(self) -> dict[str, Tensor]:
        return self._inner.state() | {"all_steps_done": torch.tensor(self.steps_done)}

    def restore(self, tensors: dict[str, Tensor]) -> None:
        self._inner.restore(tensors)
        self.steps_done = int(tensors["all_steps_done"])


def make_learner(run: Run, device: str, logger: Logger) -> Learner:
    if run.policy == "per-element":
        return ElementLearner(run, device, logger)
    learner = (GradientLearner if run.algo == "gradient" else SB3Learner)(run, device, logger)
    predicts = "prediction" in run.recipe and hasattr(learner.policy, "predictor")
    return PredictingLearner(run, learner) if predicts else learner
