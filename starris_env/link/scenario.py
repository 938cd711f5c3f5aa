"""What the simulator, the shells and the scoring ask of a scenario."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from starris_env.link.element_frames import Frames
from starris_env.link.settings import LinkSettings


class Episodes(NamedTuple):
    """What is fixed for the current episode of each env. Every array has one row for each."""

    numbers: list[int]  # the seed plus the resets since, which picks among a trace's episodes
    keys: np.ndarray  # for `propagation.draws`
    gains: np.ndarray  # the channels' amplitude over the nominal one
    floors: np.ndarray  # (envs, users)
    context: np.ndarray  # (envs, context_size): what ends each observation


class Source(abc.ABC):
    """Where a simulator's true channels come from. By default they follow from the seed alone, and go on for ever."""

    slot: Any  # the current slot of each env, flat
    episode_slots: float = math.inf  # slots until the source runs out
    num_episodes: float = math.inf  # episodes until it repeats

    # Only a user's model has any of these. Each rules out something else, so they are kept apart.
    is_steered = False  # by the action's own controls, for which no named baseline plans
    pays = False  # its own reward, in place of the objective that the solvers maximise
    observed_size: int | None = None  # of what it adds to the observation, after the users' sides, which may change
    terminates = False  # its last slot ends the task, where a trace's only cuts it short

    @property
    def follows_actions(self) -> bool:
        """Whether an action can change a later slot, so that no slot is known ahead and there is no score."""
        return self.is_steered or self.pays

    @abc.abstractmethod
    def start(self, episodes: Episodes, past: int) -> list[Any]:
        """Go to slot 0 of these episodes. Returns the `past` slots before it, oldest first."""

    @abc.abstractmethod
    def advance(self, slot: int) -> None:
        """Go on to `slot`, the next one."""

    def slot_of(self, env: int) -> Any:
        """A copy of one env's current slot."""
        return self.slot[env]


class Scene(NamedTuple):
    """Who stands where, for pictures. Unless placed, the surface is at the origin and reflects into x > 0."""

    places: np.ndarray  # (1 + users, 2): (x, y) in metres of the access point, then each user
    reach_m: float  # how far a user can be from the origin, or from its place
    num_downlink: int
    sides: tuple[int, ...]  # of each user: 0 for reflection, 1 for transmission
    surfaces: np.ndarray | None = None  # (surfaces, 4): (x, y) of each placed one, and its normal on the AP's side


class Scenario(abc.ABC):
    """One kind of link under one config: its channels, how an observation shows them, and its rates."""

    rates: ClassVar[Callable[..., np.ndarray]]  # from its channels, `Coefficients` and any controls by keyword
    element_frames: ClassVar[Callable[..., Frames]]  # from the layout, observations and the surface in place
    model_settings: ClassVar[tuple[str, ...]]  # they shape the built-in channels, and users' own channels refuse them

    config: Any
    frame_size: int  # observed values for one slot
    estimated_values: int  # the pairs of Re and Im at a frame's head, which have an estimation error
    power_is_nominal = True  # whether the built-in channels have `nominal_rms` while nobody moves
    frame_layout: Any  # equal for two configs only if their frames are laid out alike
    context_size = 0  # observed values that hold for a whole episode
    element_reach = math.inf  # the largest relative change of its transmission that an element needs

    def __init__(self, config: LinkSettings) -> None:
        self.config = config
        self.weights = np.array(config.user_weights)
        self._floors = np.array(config.floors)
        self.num_users = len(self.weights)

    @property
    @abc.abstractmethod
    def blank(self) -> Any:
        """One slot of the link's channels, all zero."""

    @abc.abstractmethod
    def fading(self, num_envs: int) -> Source:
        """The built-in channels."""

    def own_model(self) -> Any:
        """A `ChannelSource` that gives the channels in place of `fading`, if the scenario is written as one."""
        return None

    def as_slots(self, given: Any) -> Any:
        """What a user's model returned for one slot, in the form that `Slots` have if the scenario takes another."""
        return given

    def check_channels(self, channels: Any, origin: str) -> None:
        """Refuse users' own channels if they are of another link."""
        for name, size in channels.sizes.items():
            expected = getattr(self.config, name)
            if size == expected:
                continue
            found = f"{size} elements, expected" if name == "num_elements" else f"{name}={size}, and the env"
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{origin} has {found} {expected}: set {name} ({flag}) to {size}")

    def warn_of_missing_paths(self, slots: Any) -> None:  # noqa: B027
        """Warn if the protocol leaves a user with no path in these flat slots of users' own channels."""

    def measured_rms(self, channels: Any) -> list[float]:
        """The RMS of each channel in a trace, in the order of `nominal_rms`. Only the built-in scenes need it."""
        raise NotImplementedError

    def snr_ceilings(self, channels: Any) -> np.ndarray:
        """`(..., users)` SNR that no design passes, even with the link to one user alone. Likewise."""
        raise NotImplementedError

    def episodes(self, numbers: list[int], keys: np.ndarray) -> Episodes:
        """Draw what is fixed for an episode."""
        count = len(keys)
        return Episodes(
            numbers, keys, np.ones(count), np.full((count, self.num_users), self._floors), np.empty((count, 0))
        )

    def read_context(self, context: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gains `(...)` and floors `(..., users)` of episodes whose observations end with `context`."""
        leading = context.shape[:-1]
        return np.ones(leading), np.full((*leading, self.num_users), self._floors)

    @abc.abstractmethod
    def write_frames(self, channels: Any, gains: np.ndarray, frames: np.ndarray) -> None:
        """Fill `frames` `(envs, frame_size)` with flat channels, each over its RMS in the episode."""

    @abc.abstractmethod
    def read_frames(self, frames: np.ndarray, gains: np.ndarray) -> Any:
        """The channels that frames `(..., frame_size)` show."""

    def fill_rates(
        self, channels: Any, surface: np.ndarray, share: np.ndarray, actions: np.ndarray, outcome: np.ndarray
    ) -> None:
        """Write each user's rate into the first columns of `outcome`. Any controls end each row of `actions`.

        Only a scenario that has compiled rates needs it.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def rate_info(self, columns: Any) -> dict[str, Any]:
        """The `info` entries for the rates, from an outcome's columns. With each direction's total, if it has any."""

    def scene(self, positions: np.ndarray | None) -> Scene:
        """The nodes at these positions, or else at their nominal ones. The usual renderer needs it."""
        raise NotImplementedError
