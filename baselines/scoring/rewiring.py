"""The one place where scoring changes the user's live env, and always only for the length of a `with`.

Every row must earn the reward of the user's own wrappers, so those very objects have to be stepped: they hold the
user's state, may refer to each other, and often cannot be copied. Yet a row's figures are those at the link, and a
policy may have to read or act further inside than the outermost wrapper. Gymnasium has no hook between two wrappers,
so single objects get another `step` or `reset` for a while. No class is ever changed.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from baselines.provenance.layers import ACTION, OBSERVATION, Layer, changing, names
from baselines.scoring.players import Player
from starris_env.envs.wrappers import library_name, wrappers_of
from starris_env.link.slots import Slots


class LinkStep(NamedTuple):
    """One step as the link itself took it, inside all wrappers."""

    channels: Slots
    reward: float
    info: dict[str, Any]


@contextlib.contextmanager
def _replaced(target: object, **attributes: Any) -> Iterator[None]:
    """Give one object other methods or values for a while."""
    before = {name: vars(target)[name] for name in attributes if name in vars(target)}
    vars(target).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(target)[name]
        vars(target).update(before)


def _bypass(wrapper: gym.Wrapper) -> Callable[[Any], Any]:
    """A `step` that leaves the wrapper out. It looks up the inner env's at each call, as that may be replaced too."""
    return lambda action: wrapper.env.step(action)


@contextlib.contextmanager
def frozen(env: gym.Env) -> Iterator[None]:
    """Keep normalisers from learning. Rewards stay in their own units, as normalising them is no objective."""
    with contextlib.ExitStack() as stack:
        for wrapper in wrappers_of(env):
            if library_name(wrapper) == "NormalizeReward":
                stack.enter_context(_replaced(wrapper, step=_bypass(wrapper)))
            elif hasattr(wrapper, "update_running_mean"):
                stack.enter_context(_replaced(wrapper, _update_running_mean=False))
        yield


class _NoAction:
    """What a wrapper gets in place of an action that does not exist in its coordinates."""

    def __init__(self, skipped: list[Layer]) -> None:
        self._names = names(skipped)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise ValueError(
            f"it acts on the link directly, past {self._names}, and a wrapper outside that reads the action: "
            f"put that wrapper inside {self._names}, or let it read info instead"
        )

    __getattr__ = __array__ = __getitem__ = __iter__ = __len__ = __abs__ = __neg__ = __float__ = __pow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __matmul__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = _refuse


class WrappedStep(NamedTuple):
    """One step of the whole env. Only the observation is the one that the player should see."""

    observation: Any
    reward: float
    ends: bool
    info: dict[str, Any]


class RewiredEnv:
    """The user's env as one player meets it, within a `with`. `link_steps` holds the episode's steps at the link."""

    def __init__(self, env: gym.Env, player: Player) -> None:
        self.link_steps: list[LinkStep] = []
        self._env = env
        self._player = player
        self._past_observations = changing(OBSERVATION, player.skipped)
        self._past_actions = changing(ACTION, player.skipped)
        self._inner_observation: np.ndarray | None = None
        self._action: Any = None

    def __enter__(self) -> "RewiredEnv":
        with contextlib.ExitStack() as stack:
            self._record_at_the_link(stack)
            self._use_own_scaling(stack)
            if self._past_actions:
                self._act_inside(stack)
            if self._past_observations:
                self._observe_inside(stack)
            self._replacements = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._replacements.close()

    def reset(self, seed: int) -> Any:
        """Begin an episode, and return the player's first observation."""
        observation, _ = self._env.reset(seed=seed)
        self.link_steps.clear()  # slots that a wrapper plays at a reset are not the policy's
        return self._inner_observation if self._past_observations else observation

    def step(self, action: Any) -> WrappedStep:
        self._action = action
        outer_action = _NoAction(self._past_actions) if self._past_actions else action
        observation, reward, terminated, truncated, info = self._env.step(outer_action)
        if self._past_observations:
            observation = self._inner_observation
        return WrappedStep(observation, float(reward), terminated or truncated, info)

    def _record_at_the_link(self, stack: contextlib.ExitStack) -> None:
        link: Any = self._env.unwrapped
        link_step = link.step

        def recorded_step(action: Any) -> Any:
            channels = link.channels
            result = link_step(action)
            _, reward, _, _, info = result
            self.link_steps.append(LinkStep(channels, reward, dict(info)))  # a wrapper may change the info in place
            return result

        stack.enter_context(_replaced(link, step=recorded_step))
        simulator = self._player.simulator
        if simulator is not link.simulator:
            stack.enter_context(_replaced(link, simulator=simulator, action_space=simulator.actions.space()))

    def _use_own_scaling(self, stack: contextlib.ExitStack) -> None:
        """Where the env scales like the player's training env but with other numbers, use the player's."""
        for own, given in self._player.shared:
            if own.is_affine and own != given:  # `changes` is also the name of the wrapper's method
                stack.enter_context(_replaced(given.wrapper, **{own.changes: own.function()}))

    def _act_inside(self, stack: contextlib.ExitStack) -> None:
        """Slip the player's action in under the innermost skipped wrapper."""
        innermost, *others = (layer.wrapper for layer in self._past_actions)
        stack.enter_context(_replaced(innermost, step=lambda _: innermost.env.step(self._action)))
        for wrapper in others:
            stack.enter_context(_replaced(wrapper, step=_bypass(wrapper)))

    def _observe_inside(self, stack: contextlib.ExitStack) -> None:
        """Keep the observation from under the innermost skipped wrapper."""
        inner = self._past_observations[0].wrapper.env

        def tapped(method: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
            def keep_observation(*arguments: Any, **keywords: Any) -> tuple[Any, ...]:
                result = method(*arguments, **keywords)
                self._inner_observation = np.array(result[0])  # a wrapper may change it in place
                return result

            return keep_observation

        stack.enter_context(_replaced(inner, step=tapped(inner.step), reset=tapped(inner.reset)))
