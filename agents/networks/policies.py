"""The element-wise network as policy classes for SB3's PPO, SAC and TD3.

All three pick the network of their env's scenario. Its `policy_kwargs` are `width`, and `trims` for the single link or
`layers` for several users; `network` names a specialised one for the single link. They read the link with the settings
of their model's env; the keyword `config` (a dict of settings) fixes those instead.
"""

import copy
import math
import warnings
from typing import Any, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import Actor as SACActor
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn
from torch.distributions import Bernoulli, Normal

from agents.networks.proposal import Proposal
from agents.networks.scenarios import adapted, family_of, network_sizes, parts_for
from agents.networks.surface_twin import SurfaceTwin
from baselines.core.threads import one_torch_thread
from baselines.provenance.wrappers import attribute_of
from starris_env.envs.call_stack import callers
from starris_env.link.settings import LinkSettings
from starris_env.scenarios import make_config
from starris_env.simulation.observation import CONFIG_ATTRIBUTE, ObservationLayout

_RADIUS = 0.7  # of the mean action, which leaves room for noise inside [-1, 1]; the env rescales each element
_FOR_OTHER_NETWORKS = {"net_arch", "activation_fn", "features_extractor_class"}


def _env_config(model: Any) -> LinkSettings | None:
    config = attribute_of(getattr(model, "env", None), "config")
    return config if isinstance(config, LinkSettings) else None


class _Following:
    """Keeps the settings with which a policy reads the link in step with the env that its SB3 model is on.

    `agents.move` is the way to give a model another env. SB3 tells a policy nothing when `load(env=...)`, `set_env` or
    a curriculum does it instead, so for those the policy finds its model through `call_stack`.
    """

    config: Any
    _pinned = False  # its settings were given, and stay
    _followed: LinkSettings | None = None
    _asked_at: Any = None

    def rebind(self, config: Any) -> None:
        """Read observations as those of a link with these settings."""
        self.config, me = config, cast(Any, self)
        for module in [module for module in me.modules() if hasattr(module, "twin")]:
            module.twin = type(module.twin)(config).to(me.device)

    def follow_model(self, model: Any) -> None:
        """Take the settings of the model's env, and label the model's space with them for its zip."""
        config, own, me = None if self._pinned else _env_config(model), self.config, cast(Any, self)
        if config is None or config == self._followed:
            return
        if type(config) is not type(own) or ObservationLayout(config).size != ObservationLayout(own).size:
            raise ValueError("the model's env shows another link than its policy was built for: use agents.move")
        self._followed = config
        if adapted(own, config) != own:
            self.rebind(adapted(own, config))
        built_for, asked = own.stored(), config.stored()
        if kept := ", ".join(f"{n}={built_for[n]!r}" for n in family_of(own).structural if built_for[n] != asked[n]):
            warnings.warn(
                f"the policy cannot follow its new env in all: its network stays built for {kept}", stacklevel=2
            )
        model.observation_space = me.observation_space = copy.copy(model.observation_space)
        setattr(model.observation_space, CONFIG_ATTRIBUTE, self.config.stored())

    def _follow_caller(self) -> None:
        for model in callers(BaseAlgorithm, "collect_rollouts", "predict", "set_parameters"):
            # Asking a worker costs a message, and settings change only at a reset. Off-policy models count those.
            episodes = model._episode_num if hasattr(model, "replay_buffer") else model.num_timesteps
            moment = id(model.env), model.start_time, episodes
            if moment != self._asked_at and any(module is self for module in model.policy.modules()):
                self._asked_at = moment
                self.follow_model(model)

    def set_training_mode(self, mode: bool) -> None:
        """SB3 calls this before each rollout and each prediction."""
        self._follow_caller()
        super().set_training_mode(mode)  # type: ignore[misc]

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """`load(env=...)` ends here."""
        self._follow_caller()
        return super().load_state_dict(*args, **kwargs)  # type: ignore[misc]


class _Elementwise(_Following):
    """The settings that the three policy classes share."""

    def _configure(
        self, space: spaces.Space, config: dict[str, Any] | None, network: str | None, **sizes: int | None
    ) -> None:
        self._pinned = config is not None
        model = next(iter(callers(BaseAlgorithm, "_setup_model")), None)  # the one that is making this policy
        config = getattr(space, CONFIG_ATTRIBUTE, None) if config is None else config
        if config is None:
            found = _env_config(model)
            config = found.to_dict() if found else None
        if config is None or space.shape != (ObservationLayout(make_config(config)).size,):
            raise ValueError(
                f"{type(self).__name__} needs one unstacked observation of a full starris env, and got one of shape "
                f"{space.shape}: remove wrappers that reshape it, or use 'MlpPolicy' (as on StarRIS-FD-Compact-v0)"
            )
        self.config = make_config(config)
        self.network, self.shape = network, network_sizes(self.config, network, **sizes)
        for name in getattr(model, "policy_kwargs", {}).keys() & _FOR_OTHER_NETWORKS:
            warnings.warn(
                f"{type(self).__name__} has no use for {name}: its size is set by {' and '.join(self.shape)}",
                stacklevel=2,
            )

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """SB3's `predict`, on one thread.

        A decision is hundreds of small operations. After each, torch's threads wait for one another, and on a busy
        machine that means waiting until each has had its turn on a core.
        """
        with one_torch_thread():
            return super().predict(observation, state, episode_start, deterministic)  # type: ignore[misc]

    def _twin_and_net(self) -> tuple[Any, Any]:
        twin, parts = family_of(self.config).twin(self.config), parts_for(self.config, self.network)
        if parts.predictor is None:
            return twin, parts.net(self.config, **self.shape)
        if not hasattr(self, "predictor"):
            self.predictor = parts.predictor(self.config, self.shape["width"], self.shape["layers"])
        return twin, parts.net(self.config, self.predictor, self.shape["trims"])

    def _get_constructor_parameters(self) -> dict[str, Any]:
        inherited = super()._get_constructor_parameters()  # type: ignore[misc]
        return {**inherited, **self.shape, "network": self.network, "config": self.config.stored()}


def _shrunk(twin: SurfaceTwin, action: Tensor) -> Tensor:
    """The action with its elements at `_RADIUS`; what follows them stays as it is."""
    elements = 4 * twin.config.num_elements
    return torch.cat([_RADIUS * action[:, :elements], action[:, elements:]], dim=1)


class ElementwisePolicy(_Elementwise, ActorCriticPolicy):
    """For `PPO(ElementwisePolicy, env, gamma=0)`: Gaussian noise of one size around the network's action.

    Under MS the single link's modes are drawn first, and the phases are Gaussian given them. Noise that flipped modes
    after the network had cancelled the leak would undo the cancelling, and drown the reward's signal.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        config: dict[str, Any] | None = None,
        width: int | None = None,
        trims: int | None = None,
        log_std_init: float = -3.0,
        layers: int | None = None,
        network: str | None = None,
        **kwargs: Any,
    ) -> None:
        if kwargs.get("use_sde"):
            raise ValueError("ElementwisePolicy has its own exploration noise: pass use_sde=False")
        self._configure(observation_space, config, network, width=width, trims=trims, layers=layers)
        super().__init__(observation_space, action_space, lr_schedule, log_std_init=log_std_init, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.twin, self.net = self._twin_and_net()
        self.critic = family_of(self.config).value(self.config)
        self.log_std = nn.Parameter(torch.tensor([float(self.log_std_init)]))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _value(self, observation: Tensor, proposal: Proposal) -> Tensor:
        return self.critic.of(self.twin, observation.float(), proposal)

    def _noisy_entries(self, proposal: Proposal) -> Tensor:
        """1 for the entries of the action that carry noise: under MS, only the side in use."""
        if proposal.modes is None:
            return torch.ones_like(proposal.action)
        modes = proposal.modes.detach()
        return torch.stack([1 - modes, 1 - modes, modes, modes], dim=-1).flatten(1)

    def _likelihood(self, proposal: Proposal, actions: Tensor) -> tuple[Tensor, Tensor]:
        noise, entries = Normal(_shrunk(self.twin, proposal.action), self.log_std.exp()), self._noisy_entries(proposal)
        log_prob, entropy = (noise.log_prob(actions) * entries).sum(dim=1), (noise.entropy() * entries).sum(dim=1)
        if proposal.mode_logits is not None and proposal.modes is not None:
            coin = Bernoulli(logits=proposal.mode_logits)
            log_prob = log_prob + coin.log_prob(proposal.modes.detach()).sum(dim=1)
            entropy = entropy + coin.entropy().sum(dim=1)
        return log_prob, entropy

    def _act(self, observation: Tensor, deterministic: bool) -> tuple[Proposal, Tensor]:
        proposal = self.net(self.twin, observation.float(), sample=not deterministic)
        actions = _shrunk(self.twin, proposal.action)
        if not deterministic:
            actions = actions + self.log_std.exp() * torch.randn_like(actions) * self._noisy_entries(proposal)
        return proposal, actions

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        proposal, actions = self._act(obs, deterministic)
        return actions, self._value(obs, proposal), self._likelihood(proposal, actions)[0]

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self._act(observation, deterministic)[1]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        modes = None
        if self.config.protocol == "ms":
            energy = actions.reshape(len(actions), -1, 2, 2).square().sum(dim=-1)
            modes = (energy[..., 1] > energy[..., 0]).float()
        proposal = self.net(self.twin, obs.float(), modes)
        return self._value(obs, proposal), *self._likelihood(proposal, actions)

    def predict_values(self, obs: Any) -> Tensor:
        return self._value(obs, self.net(self.twin, obs.float()))

    def get_distribution(self, obs: Any) -> Distribution:
        """The Gaussian around the deterministic action; under MS, given the likeliest modes."""
        return self.action_dist.proba_distribution(self._predict(obs, deterministic=True), self.log_std)


class _DeterministicActor(BasePolicy):
    idle = False  # for a target network at gamma = 0, whose actions count for nothing

    def __init__(self, policy: "ElementwiseTD3Policy") -> None:
        super().__init__(policy.observation_space, policy.action_space, squash_output=True)
        self.twin, self.net = policy._twin_and_net()

    def forward(self, observation: Tensor) -> Tensor:
        if self.idle:
            return observation.new_ones(len(observation), *cast(Any, self.action_space).shape)
        return _shrunk(self.twin, self.net(self.twin, observation.float()).action)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation)


class _GaussianActor(SACActor):
    def __init__(self, policy: "ElementwiseSACPolicy") -> None:
        super().__init__(policy.observation_space, policy.actor_kwargs["action_space"], [], nn.Flatten(), 1)  # type: ignore[arg-type]
        del self.mu, self.log_std
        self.twin, self.net = policy._twin_and_net()
        self.log_std = nn.Parameter(torch.tensor([float(policy.actor_kwargs["log_std_init"])]))  # type: ignore[arg-type]

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        action = _shrunk(self.twin, self.net(self.twin, obs.float()).action).clamp(-0.999, 0.999)
        mean = (torch.log1p(action) - torch.log1p(-action)) / 2  # atanh, which the ONNX exporter lacks
        return mean, self.log_std.clamp(max=math.log(0.5)).expand_as(mean), {}


class _OffPolicy(_Elementwise):
    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        config: dict[str, Any] | None = None,
        width: int | None = None,
        trims: int | None = None,
        layers: int | None = None,
        network: str | None = None,
        **kwargs: Any,
    ) -> None:
        if kwargs.get("use_sde") or kwargs.get("share_features_extractor"):
            raise ValueError(f"{type(self).__name__} supports neither use_sde nor share_features_extractor")
        self._configure(observation_space, config, network, width=width, trims=trims, layers=layers)
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)  # type: ignore[call-arg]

    def make_critic(self, features_extractor: Any = None) -> Any:
        policy, critic = cast(Any, self), parts_for(self.config, self.network).critic
        count, shared = policy.critic_kwargs["n_critics"], [self.predictor] if hasattr(self, "predictor") else []
        return critic(policy.observation_space, policy.action_space, self.config, count, *shared)


class ElementwiseSACPolicy(_OffPolicy, SACPolicy):
    """For `SAC(ElementwiseSACPolicy, env, gamma=0, ent_coef=1e-3)`: element-wise actor, critics on pooled sums."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        return _GaussianActor(self)


class ElementwiseTD3Policy(_OffPolicy, TD3Policy):
    """For `TD3(ElementwiseTD3Policy, env, gamma=0)`: element-wise actor, critics on pooled sums."""

    def make_actor(self, features_extractor: Any = None) -> Any:
        return _DeterministicActor(self)
