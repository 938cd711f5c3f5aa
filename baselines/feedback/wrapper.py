"""The tracker as a wrapper, so that any algorithm can learn how to probe."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from baselines.feedback.table import FEEDBACK_BASELINES
from starris_env import Config, StarRISEnv
from starris_env.core.checks import finite_array
from starris_env.simulation.observation import SHOWN_ATTRIBUTE
from starris_env.simulation.policy_state import Stateful, reset_policy

_PROBE_RANGE = 0.01, 1.0
_NUM_STATISTICS = 7
_BOUND = 10.0


class _Prober(Stateful):
    """The tracker of `dither`, with its probes left open. With `act` to choose them, it is a policy for the link."""

    def __init__(self, config: Config, act: Any = None) -> None:
        super().__init__()
        self._act = act
        self._tracker: Any = FEEDBACK_BASELINES["dither"].policy_for(config)

    def _forget(self) -> None:
        self._tracker.reset()
        reset_policy(self._act)

    def statistics(self, observation: np.ndarray) -> np.ndarray:
        self._tracker.observe(observation)
        belief, out = self._tracker.belief, np.empty(_NUM_STATISTICS, np.float32)
        out[:3] = 2 * belief.unknown_shares()[0] - 1
        out[3:6] = np.log1p(belief.expected[0]) / 2 - (2, 0, 2)
        out[6] = np.exp(-self._tracker.slot / belief.config.num_elements)
        return np.minimum(out, _BOUND)

    def surface(self, action: Any) -> np.ndarray:
        action = finite_array("action", action, float)
        if action.shape != (3,):
            raise ValueError(f"action has shape {action.shape}, expected (3,): two probes and a leak")
        low, high = _PROBE_RANGE
        probing = low * (high / low) ** ((np.clip(action, -1, 1) + 1) / 2)
        return self._tracker.belief.actions(self._tracker.slot, probing)[0]

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        if np.ndim(observation) != 1:
            raise ValueError(f"observation has shape {np.shape(observation)}, expected that of a single env")
        self._follow_episode()
        return self.surface(self._act(self.statistics(observation)))


class BeliefProbing(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Shows seven statistics of a belief about the channels, and takes three numbers for how to probe.

    This wrapper holds a solver. It runs the Kalman filters and the search for a surface of the `dither` baseline, with
    that baseline's tuned options. An agent behind it learns only the size of the probes, and no beamforming.

    | action | the amplitude of |
    |---|---|
    | 0, 1 | an element's probe on the reflection, and on the transmission |
    | 2 | a leak that is let through on purpose, over the noise, which helps to follow it from powers |

    Each amplitude runs from 0.01 at -1 to 1 at +1 on a logarithmic scale. The zero action is not tuned: it is the
    middle of that range, 0.1, for all three.

    | observation | meaning |
    |---|---|
    | 0, 1, 2 | the share of the downlink's, the interference's and the uplink's power that is unknown, from -1 to 1 |
    | 3, 4, 5 | the signal, leak and uplink that the planned surface should give, on a logarithmic scale |
    | 6 | 1 at the start of an episode, and fading over its first M slots |
    """

    observation_kind = "belief"

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        base = env.unwrapped
        if not isinstance(base, StarRISEnv) or base.config.shows_channels:
            raise ValueError(
                f"BeliefProbing needs a single env that shows feedback, such as StarRIS-FD-Pilots-v0, and got {env}. "
                "For an env that shows its channels, use CompactAction and CompactObservation"
            )
        if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
            raise ValueError("BeliefProbing needs the env's own observation and action: apply other wrappers after it")
        self._prober: _Prober | None = None
        self.observation_space = spaces.Box(-_BOUND, _BOUND, (_NUM_STATISTICS,), np.float32)
        self._shown: list[Any] = [None]
        setattr(self.observation_space, SHOWN_ATTRIBUTE, self._shown)
        self.action_space = spaces.Box(-1.0, 1.0, (3,), np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._prober = _Prober(self.get_wrapper_attr("config"))  # a reset may change the settings
        self._shown[0] = statistics = self._prober.statistics(observation)
        return statistics, info

    def step(self, action: np.ndarray) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._prober is None:
            raise RuntimeError("the env has no slot yet: call reset() first")
        observation, *outcome = self.env.step(self._prober.surface(action))
        self._shown[0] = statistics = self._prober.statistics(observation)
        return statistics, *outcome  # type: ignore[return-value]

    def as_policy(self, act: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """A policy for the bare link, from a function of this wrapper's observation.

        Its `reset()` begins an episode, and calls that of `act` if there is one. This is what a sweep's trainer
        returns, as in `env.as_policy(lambda seen: model.predict(seen)[0])`.
        """
        if not callable(act):
            raise ValueError(f"act is a {type(act).__name__}, expected a function, such as one that calls predict")
        return _Prober(self.get_wrapper_attr("config"), act)
