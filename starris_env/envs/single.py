"""The single Gymnasium environment."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from starris_env.core import checks
from starris_env.envs import call_stack
from starris_env.envs.link_view import LinkView
from starris_env.envs.registration import EPISODE_SLOTS
from starris_env.link import reward
from starris_env.scenarios import make_config
from starris_env.simulation.simulator import Simulator


class StarRISEnv(LinkView, gym.Env[np.ndarray, np.ndarray]):
    """A full-duplex link through a surface of M elements that both reflect and transmit.

    ## Description
    An access point sends to user 1, on the reflection side, while user 2 sends to it through the surface. User 2's
    signal also leaks through the surface to user 1. The agent sets the surface in every slot.

    ## Action space
    `Box(-1, 1, (4M,))`. Every finite action is a legal surface.

    | entries | meaning |
    |---|---|
    | 4m, 4m + 1 | Re, Im of element m's reflection |
    | 4m + 2, 4m + 3 | Re, Im of its transmission |

    ES scales the four to unit norm. MS keeps the larger pair at unit modulus. TS keeps both at unit modulus, and takes
    one more entry a for the downlink's time share (a + 1) / 2.

    ## Observation space
    `Box(-100, 100, (6M + 3,))`, each channel over its nominal RMS.

    | entries | meaning |
    |---|---|
    | 6m … 6m + 5 | Re, Im of element m's downlink, interference and uplink |
    | 6M, 6M + 1 | Re, Im of the direct channel |
    | 6M + 2 | magnitude of the self-interference channel |

    `csi_history`, `reconfiguration_cost` and `snr_range_db` append entries, in that order.

    ## Reward
    w₁R₁ + w₂R₂ in the slot just observed, less `qos_penalty` times the rates' summed shortfall below their floors, less
    any reconfiguration cost. `objective` replaces the sum: it is a name, or a function of a `Reception`.

    ## Starting state
    The fading is in its stationary law, and depends on the seed alone.

    ## Episode end
    Never terminated. Truncated by `max_episode_steps` (100), or at the end of a trace's episode.

    ## Arguments
    Every field of `Config`; `render_mode`; and `channel_source`, a `Channels` batch or a `ChannelSource`. `configure`
    and the options of `reset` change them between episodes.

    ## No channel knowledge
    With `feedback="pilots"` or `"powers"`, the observation holds the surface just played and what the receivers
    measured under it, in place of the channels. Those ids have episodes of 1,000 slots (docs/no_channel_knowledge.md).

    ## Several users and antennas
    With `scenario="multi-user"`, as in `StarRIS-FD-MultiUser-v0` and `StarRIS-Downlink-v0`, the arguments are the
    fields of `MultiUserConfig`, the observation holds the hops of `MultiUserChannels`, and the reward sums over
    all users. `joint=True` appends the precoder and the uplink powers to the action (docs/multi_user.md).

    ## A surface that flies
    `StarRIS-Flight-v0` takes the fields of `FlightConfig`. Its action ends with a velocity and a turn, and its episode
    terminates when the flight is over (docs/flight.md).

    ## Your own system
    `StarRIS-Own-v0` takes the fields of `OwnConfig`. Its observation holds the arrays of your `channel_model`, its
    action the surface and then your `controls`, and its reward comes from your `rates` (docs/your_own_system.md).
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, channel_source: Any = None, **settings: Any) -> None:
        config = make_config(settings, "render_mode", "channel_source", "max_episode_steps")
        self.render_mode = checks.optional(checks.one_of("rgb_array", "human"))("render_mode", render_mode)
        self.simulator = Simulator(config, 1, channel_source)
        self.observation_space, self.action_space = self._make_spaces()
        self._recent_rates: deque[list[float]] = deque(maxlen=EPISODE_SLOTS)

    @property
    def channels(self) -> Any:
        """A copy of the true channels of the slot about to be played."""
        return self.simulator.slot_of(0)

    @property
    def min_rates(self) -> tuple[float, ...]:
        """This episode's QoS floors in bit/s/Hz."""
        return tuple(self.simulator.floors[0].tolist()) if self.simulator.seeds else self.config.floors

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seed = checks.optional(checks.whole(0))("seed", seed)
        call_stack.heed_wrappers(self, options or {})
        self._take_up_settings(options)
        super().reset(seed=seed)
        if seed is None and not self.simulator.seeds:
            seed = int(self.np_random.integers(2**63))
        observation = self.simulator.reset(None if seed is None else [seed])
        self._shown[0] = observation
        self._recent_rates.clear()
        if self.render_mode == "human":
            self.render()
        return observation[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        simulator = self.simulator
        observation, outcomes = simulator.step(simulator.actions.check(action, ()))
        outcome = outcomes.tolist()[0]
        if self.render_mode:
            self._recent_rates.append(outcome[: simulator.scenario.num_users])
            if self.render_mode == "human":
                self.render()
        self._shown[0] = observation
        source = simulator.source
        ended = simulator.slot >= source.episode_slots
        terminated = ended and source.terminates
        truncated = ended and not source.terminates
        return observation[0], outcome[reward.REWARD], terminated, truncated, simulator.info(outcome)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() draws nothing without a render_mode: pass render_mode='rgb_array' to gym.make")
            return None
        frame = self._open_renderer().draw(self.simulator, self._recent_rates)
        if self.render_mode == "rgb_array":
            return frame
        self._renderer.show(frame, self.metadata["render_fps"])
        return None

    def close(self) -> None:
        self._close_renderer()
