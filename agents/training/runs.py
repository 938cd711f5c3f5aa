"""What a training run is: the env, the algorithm, the seed and the tuned settings."""

import dataclasses
import importlib.util
import json
import math
import shlex
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from agents.networks.catalogue import ALGORITHMS, PER_ELEMENT_ONLY, POLICIES
from agents.networks.feedback.policy import recurrent_network
from agents.networks.scenarios import family_of
from agents.storage import saving, shipped
from agents.storage.blueprint import Target
from agents.training.recipes import assisted_recipe, for_fine_tuning, recipe_for
from baselines.assisted.assistant import Assistant
from baselines.assisted.choices import discrete_choices
from starris_env import ElementView, record_trace
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, known_id, make_link
from starris_env.files.storage import StrPath
from starris_env.link.settings import EPISODE_SLOTS, MAX_ELEMENTS, LinkSettings
from starris_env.problem import functions
from starris_env.simulation.simulator import Simulator
from starris_env.simulation.trace_player import can_split, part_of

_SHORTEST_FALL = 9  # rounds; a short run would learn little if its step size had to reach the last value
_WINDOW_SLOTS = 32


def init_folder(init: str, env: Any, algo: str) -> StrPath:
    """The agent that a run starts from. An RL run that starts from a shipped agent stays model-free."""
    return shipped.best_fit(Target.of(env), algo != "gradient")[0] if init == "pretrained" else init


def _feedback_policy(config: Any, algo: str, policy: str | None, elements_range: Any) -> str:
    """The policy that a run trains, where it or its env is of the feedback kind."""
    policy = policy or ("recurrent" if algo == "gradient" else "mlp")
    if policy in ("elementwise", "per-element", "assisted"):
        raise ValueError(
            f"policy {policy!r} reads the channels, which feedback={config.feedback!r} does not show: "
            "use algo 'gradient' with policy 'recurrent', or policy 'mlp'"
        )
    if (policy == "recurrent") != (algo == "gradient"):
        raise ValueError("without channel knowledge, algo 'gradient' and policy 'recurrent' go only with each other")
    if policy == "recurrent":
        recurrent_network(config)
        if not config.is_sum_rate:
            raise ValueError("the recurrent policy trains for the weighted sum rate alone: use policy 'mlp'")
        if elements_range or config.reconfiguration_cost:
            raise ValueError("the recurrent policy trains with neither elements_range nor a reconfiguration_cost")
    return policy


def _usual_policy(algo: str, full: bool) -> str:
    if algo in PER_ELEMENT_ONLY:
        return "per-element"
    return "elementwise" if full else "mlp"


def _check_learner(algo: str, policy: str, env_id: str, config: LinkSettings, full: bool) -> None:
    """Refuse an algorithm, a policy and an env that do not go together."""
    if algo == "dqn" and policy not in ("per-element", "assisted"):
        raise ValueError("algo 'dqn' trains the policy 'per-element' alone, or discrete controls with 'assisted'")
    if algo == "trpo" and policy != "per-element":
        raise ValueError("algo 'trpo' trains the policy 'per-element' alone")
    if algo == "trpo" and not importlib.util.find_spec("sb3_contrib"):
        raise ValueError("algo 'trpo' is from sb3-contrib: pip install sb3-contrib")
    if policy != "mlp" and not full:
        raise ValueError(f"{env_id} shows no elements: use policy 'mlp', or a full env")
    if policy == "per-element":
        ElementView(config, discrete=algo == "dqn")  # which refuses a link that it cannot show
    if algo == "gradient" and policy not in ("elementwise", "recurrent"):
        raise ValueError("algo 'gradient' trains the element-wise policy on a full env: use ppo, sac or td3")


def _assistant(algo: str, chooses: Any, simulator: Simulator) -> Assistant:
    """By default DQN chooses the discrete controls, and the other algorithms what `Assisted` does."""
    config = simulator.config
    if algo == "dqn" and chooses is None:
        chooses = discrete_choices(config) or None
    assistant = Assistant(config, chooses, simulator.source.observed_size)
    space, names = assistant.action_space, ", ".join(assistant.choices.names)
    if algo == "dqn" and not isinstance(space, gym.spaces.Discrete):
        raise ValueError(
            f"algo 'dqn' needs only discrete controls with at most 1,024 combinations, and it would choose {names}: "
            "use ppo"
        )
    if algo in ("sac", "td3", "ddpg") and not isinstance(space, gym.spaces.Box):
        raise ValueError(f"algo {algo!r} needs continuous actions, and {names} is discrete: use dqn or ppo")
    return assistant


def _warn_of_unlearned_modes(algo: str, policy: str, config: LinkSettings) -> None:
    draws_modes = policy == "elementwise" and config.protocol == "ms" and family_of(config).draws_modes
    if draws_modes and algo in ("sac", "td3", "ddpg"):
        warnings.warn(f"{algo} does not learn the modes of protocol 'ms': use ppo or gradient", stacklevel=3)


def _checked_range(elements_range: Any, algo: str, has_own_channels: bool) -> list[int] | None:
    sizes = checks.optional(checks.span(checks.whole(1, MAX_ELEMENTS)))("elements_range", elements_range)
    if sizes is None:
        return None
    if algo != "gradient" or has_own_channels:
        raise ValueError("elements_range needs algo 'gradient' and the built-in channels: SB3 and traces fix M")
    return list(sizes)


def _training_env(env_id: str, settings: dict[str, Any], policy: str | None) -> tuple[gym.Env, dict[str, Any]]:
    """The env to learn on, and its settings. These name the part of a trace to use, if the user's did not."""
    if functions.is_stand_in(settings.get("channel_source")):
        raise ValueError("the run is on your own channels, which no file holds: pass --channel-source again")
    made = make_link(env_id, **settings)
    if policy != "assisted":
        made.get_wrapper_attr("simulator").refuse_hooks("this policy", "pass policy='assisted' (--policy assisted)")
    trace = getattr(made.get_wrapper_attr("simulator").source, "whole", None)
    if trace is None or made.get_wrapper_attr("config").trace_split is not None:
        return made, settings
    settings = settings | {"trace_split": "train" if can_split(trace) else "all"}
    return make_link(env_id, **settings), settings


def _check_memory(recipe: dict[str, Any], env: gym.Env, full: bool) -> None:
    """Count the stored transitions, and the activations that are kept for the backward pass."""
    sb3 = recipe.get("sb3", {})
    num_elements = env.get_wrapper_attr("config").num_elements
    transitions = sb3.get("buffer_size", 0) + recipe["num_envs"] * sb3.get("n_steps", 0)
    num_bytes = 40 * transitions * math.prod(env.observation_space.shape or ())
    if full:
        num_bytes += 4000 * sb3.get("batch_size", recipe["num_envs"]) * num_elements
    checks.fits_in_memory(f"training at num_elements={num_elements:,}", num_bytes, "train on a smaller surface")


def _as_json(values: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(values, default=functions.stored))


def _run_settings(settings: dict[str, Any], config: LinkSettings) -> dict[str, Any]:
    """The user's settings as the config has read them. All but the user's code are JSON values."""
    checked = {name: value for name, value in config.to_dict().items() if name in settings}
    unknown = settings.keys() - {*checked, "channel_source"}
    if unknown:
        raise ValueError(f"{min(unknown)} is no setting of the link, and a run takes only those and channel_source")
    code = {name: value for name, value in checked.items() if callable(value)}
    if settings.get("channel_source") is not None:
        code["channel_source"] = settings["channel_source"]
    return _as_json(checked) | code


def _window_slots(config: LinkSettings, past_slots: int, episode_slots: int) -> int:
    """The length of the stretches that a trace is cut into. One slot will do where no slot depends on another."""
    if not past_slots and not config.reconfiguration_cost:
        return 1
    return min(max(_WINDOW_SLOTS, 4 * past_slots), episode_slots, EPISODE_SLOTS)


def _first_slots(env_id: str, settings: dict[str, Any]) -> Any:
    """Of a user's channel model: two, or one if the next depends on the action."""
    link: Any = make_link(env_id, **settings).unwrapped
    if not link.simulator.source.follows_actions:
        return record_trace(env_id, slots=2, **settings)
    link.reset(seed=0)
    return link.channels


def _flag_words(value: Any) -> list[str]:
    """A value as it is typed after its flag."""
    if functions.is_stand_in(value):
        return [f"MODULE:{value.split()[1]}"]
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, list | dict) for item in items):
        return [json.dumps(value)]
    return [str(item) for item in items] or ["none"]


@dataclasses.dataclass(frozen=True)
class Run:
    """Everything that decides which agent comes out. But for a user's code, the fields are JSON values."""

    env: str
    settings: dict[str, Any]
    algo: str
    policy: str
    seed: int
    steps: int
    elements_range: list[int] | None
    recipe: dict[str, Any]
    init: str | None = None  # the folder of an agent to start from, or "pretrained"
    chooses: list[str] | None = None  # behind `Assisted`

    @classmethod
    def plan(
        cls,
        env: str = DEFAULT_ID,
        settings: dict[str, Any] | None = None,
        algo: str = "ppo",
        policy: str | None = None,
        seed: int = 0,
        steps: int | None = None,
        elements_range: Any = None,
        init: Any = None,
        chooses: Any = None,
    ) -> "Run":
        """Check the choices and fill in the recipe."""
        checks.known("algo", algo, ALGORITHMS)
        env_id = known_id(env)
        made, settings = _training_env(env_id, settings or {}, policy)
        config = made.get_wrapper_attr("config")
        full = made.get_wrapper_attr("observation_kind") == "full"
        has_source = settings.get("channel_source") is not None

        if policy == "recurrent" or not config.shows_channels:
            policy = _feedback_policy(config, algo, policy, elements_range)
        policy = checks.known("policy", policy or _usual_policy(algo, full), POLICIES)
        _check_learner(algo, policy, env_id, config, full)
        elements_range = _checked_range(elements_range, algo, has_source or config.trace is not None)
        _warn_of_unlearned_modes(algo, policy, config)

        if policy == "assisted":
            simulator = made.get_wrapper_attr("simulator")
            assistant = _assistant(algo, chooses, simulator)
            chooses = list(assistant.choices.names)
            recipe = assisted_recipe(algo, assistant.is_compiled, simulator.source.follows_actions)
        elif chooses is None:
            recipe = recipe_for(algo, policy, config, full, has_source)
        else:
            raise ValueError(f"chooses goes with policy 'assisted', and the policy is {policy!r}")
        if init is not None:
            init = checks.file_path("init", init)
            _, start = saving.read_info(init_folder(init, made, algo))
            recipe = for_fine_tuning(recipe, algo, policy, start)
        tuned_steps = recipe.pop("steps")
        steps = tuned_steps if steps is None else checks.whole(0)("steps", steps)
        if policy != "assisted":  # whose observation is small
            _check_memory(recipe, made, full)
        return cls(
            env=env_id,
            settings=_run_settings(settings, config),
            algo=algo,
            policy=policy,
            seed=checks.whole(0, 2**32 - 1)("seed", seed),
            steps=steps,
            elements_range=elements_range,
            recipe=recipe,
            init=init,
            chooses=chooses,
        )

    def stored(self) -> dict[str, Any]:
        """The fields as JSON values. A user's code is only named, and a channel model also by what it first draws."""
        settings = dict(self.settings)
        source = settings.get("channel_source")
        if not isinstance(source, str | None):
            with warnings.catch_warnings(action="ignore"):
                drawn = _first_slots(self.env, settings).fingerprints().sum()
            settings["channel_source"] = f"{functions.stored(type(source))} {drawn:x}"
        return _as_json(vars(self) | {"settings": settings})

    @property
    def rounds(self) -> int:
        return math.ceil(self.steps / self.recipe["round_steps"])

    def training_settings(self) -> dict[str, Any]:
        """The keywords of the envs to learn on.

        A trace is cut into short stretches in a shuffled order. Envs then meet different slots, and a round reaches
        the ends of long episodes.
        """
        if "trace_split" not in self.settings:
            return self.settings
        simulator = make_link(self.env, **self.settings).get_wrapper_attr("simulator")
        if not hasattr(simulator.source, "whole"):
            return self.settings
        config = simulator.config
        window = _window_slots(config, simulator.observer.past, int(simulator.source.episode_slots))
        part = part_of(simulator.source.whole, config.trace_split)
        episodes, slots = (1, *part.shape)[-2:]
        starts_in_episode = np.minimum(np.arange(0, slots, window), slots - window)
        starts = starts_in_episode + slots * np.arange(episodes)[:, None]
        shuffled = np.random.default_rng(0).permutation(starts.ravel())
        windows = part.flat()[shuffled[:, None] + np.arange(window)]
        kept = {name: value for name, value in self.settings.items() if not name.startswith("trace")}
        return kept | {"channel_source": windows, "channel_rms": config.channel_rms}

    def scheduled(self, name: str, round_index: int) -> float:
        """A recipe's value in one round: it falls from its first to its last along half a cosine."""
        first, last = self.recipe[name]
        return last + (first - last) * (1 + math.cos(math.pi * round_index / max(self.rounds - 1, _SHORTEST_FALL))) / 2

    def command(self) -> str:
        """The command line that trains this run."""
        flags = {"env": self.env, "algo": self.algo, "policy": self.policy, "seed": self.seed, "steps": self.steps}
        if self.elements_range:
            flags["elements_range"] = self.elements_range
        if self.chooses:
            flags["chooses"] = self.chooses
        if self.init:
            flags["init"] = self.init
        words = ["starris", "train"]
        for name, value in (flags | self.stored()["settings"]).items():
            words += [f"--{name.replace('_', '-')}", *_flag_words(value)]
        return shlex.join([*words, "--out", "FOLDER"])
