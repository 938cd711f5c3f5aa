"""The settings of a flight. Places are in metres from the centre of the square, on whose ground the users stand."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

from starris_env.core import checks
from starris_env.core.checks import one_of, optional, pair, real, switch, whole
from starris_env.link.features import Feature
from starris_env.link.settings import DISTANCE, LinkSettings, setting, with_constants
from starris_env.multi_user.channels import PerHop
from starris_env.multi_user.config import POWER_MODEL, MultiUserConfig, Places
from starris_env.problem.objectives import FAIR_DATA

LONGEST_FLIGHT = 10_000
_PLACE = real(-1e5, 1e5)
# The flight's own channels and controls take the place of these.
_REPLACED = ("controls", "trace", "trace_split", "trace_episode_slots", "fading", "doppler_hz")
_KEPT = (  # of the multi-user link's own settings
    *("scenario", "num_antennas", "downlink_sides", "joint", "access", "min_rates", "ap_power_dbm", "noise_dbm"),
    *("surface_loss_db", "direct_loss_db", "blockage_db", "rician_k_db", "element_pattern", "carrier_hz"),
    *("direct_paths", "weights", "downlink_at_m"),
    *("user_speeds_mps", "amplifier_gain_db", "surface_noise_dbm", "surface_power_dbm", *POWER_MODEL),
)
_SCENE = [name for name in MultiUserConfig.names() if name not in (*LinkSettings.names(), *_KEPT)]
_STORED_BY_0_4 = {"ap_surface_m", "user_range_m", "user_power_dbm", "doppler_hz"}  # and by no later release
_INSTEAD = {
    "ap_at_m": "set fixed_at_m, or start_m and height_m if it flies",
    "surfaces_at_m": "set start_m and height_m, or fixed_at_m if it does not fly",
    "surfaces_facing_deg": "set facing_deg",
}


def as_meant(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings of any scenario, with a flight's reward under its present name.

    Release 0.4.0 paid the fair reward on every flight. It stored objective="sum-rate" beside all the settings of the
    multi-user link, by which such a config is known.
    """
    is_old_flight = settings.get("scenario", "flight") == "flight" and settings.keys() >= _STORED_BY_0_4
    if is_old_flight and settings.get("objective") == "sum-rate":
        return {**settings, "objective": FAIR_DATA}
    return dict(settings)


def _objective(name: str, value: Any) -> Any:
    """A flag may be meant for any id, so the objectives that a flight lacks are refused later."""
    return value if isinstance(value, str) and value == FAIR_DATA else MultiUserConfig.check_value(name, value)


def _usually(name: str, default: Any) -> Any:
    """A setting of the multi-user link with another default."""
    return dataclasses.field(default=default, metadata=MultiUserConfig.__dataclass_fields__[name].metadata)


@dataclasses.dataclass(frozen=True, kw_only=True, init=False)
@with_constants
class FlightConfig(MultiUserConfig):
    """Each field is a keyword of `gym.make`. `downlink_sides` only counts the users, unless they are placed.

    A flight has its own scene, so the other settings of `MultiUserConfig` are constants here.
    """

    SCENARIO = "flight"
    CONSTANTS = (*_REPLACED, *_SCENE)
    uplink_sides = ()
    raw_gains = True
    fading = "independent"

    scenario: str = setting(SCENARIO, one_of(SCENARIO), "")
    downlink_sides: tuple[int, ...] = _usually("downlink_sides", (0, 0, 0, 0))
    objective: Any = setting(FAIR_DATA, _objective, f"{FAIR_DATA}, or sum-rate")
    joint: bool = _usually("joint", True)
    min_rates: float | tuple[float, ...] | None = _usually("min_rates", 0.0)
    ap_power_dbm: float = _usually("ap_power_dbm", 43.0)
    element_pattern: bool = _usually("element_pattern", True)
    slot_s: float = _usually("slot_s", 1.0)

    flies: str = setting("surface", one_of("surface", "ap"), "what flies: the surface, or the access point (ap)")
    flight_slots: int = setting(60, whole(1, LONGEST_FLIGHT), "slots of a flight")
    square_m: float = setting(200.0, DISTANCE, "side of the square that holds the users and the flight")
    height_m: float = setting(25.0, DISTANCE, "height of the flight")
    start_m: tuple[float, float] = setting((0.0, 0.0), pair(_PLACE), "(x, y) where the flight starts")
    landing_m: tuple[float, float] | None = setting(None, optional(pair(_PLACE)), "(x, y) where the flight must end")
    fixed_at_m: tuple[float, ...] = setting(
        (-300.0, 0.0, 25.0), checks.several(_PLACE), "(x, y, z) of the access point or the surface that does not fly"
    )
    facing_deg: float = setting(0.0, real(-360, 360), "azimuth of the surface's normal at the start")
    max_speed_mps: float = setting(15.0, real(0.01, 1e5), "the flight's highest speed")
    max_turn_deg: float = setting(45.0, real(0, 180), "the most that a flying surface turns in a slot")
    direct_paths: bool = setting(False, switch, "users on the access point's side also hear it directly")
    energy_price: float = setting(0.0, real(0, 1e6), "reward lost for each joule of propulsion")

    def __init__(self, **settings: Any) -> None:
        settings = as_meant(settings)
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, settings.pop(field.name, field.default))
        for name, value in settings.items():
            self._refuse_another(name, value)
        self.__post_init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        FlightConfig.__init__(self, **state)

    def _refuse_another(self, constant: str, value: Any) -> None:
        """A constant may be given with its own value, as the configs that release 0.4.0 stored do."""
        value = MultiUserConfig.check_value(constant, value)
        if constant == "controls":
            if set(value or ()) - {"velocity", "turn"}:
                raise ValueError("a flight's controls are its velocity and turn: for others, write a channel_source")
        elif value != getattr(self, constant):
            raise ValueError(
                f"{constant} does not apply to a flight, which has its own scene: "
                f"{_INSTEAD.get(constant, 'leave it out')}. For another scene, write a channel_source with steer() "
                "(docs/flight.md)"
            )

    def _controls(self) -> dict[str, Any]:
        """The velocity, and the turn if it is the surface that flies."""
        speed, turn = self.max_speed_mps, self.max_turn_deg
        controls = {"velocity": {"low": [-speed, -speed], "high": [speed, speed]}}
        if self.flies == "surface":
            controls["turn"] = {"low": [-turn], "high": [turn]}
        return controls

    def _refuse_other_rewards(self) -> None:
        if self.objective not in (FAIR_DATA, "sum-rate"):
            raise ValueError(
                f"objective does not apply to a flight unless it is {FAIR_DATA!r} or 'sum-rate', and it is "
                f"{self.objective!r}: pay another reward from a wrapper, or from the reward() of a channel_source"
            )
        if self.is_fair and self.weights is not None:
            raise ValueError(f"weights does not apply to the objective {FAIR_DATA!r}: pass objective='sum-rate'")

    def _count_placed_users(self, places: Places) -> None:
        """Set `downlink_sides` to their number, if they stand on the square."""
        half = self.square_m / 2
        for index, (x, y, z) in enumerate(places):
            if max(abs(x), abs(y)) > half:
                raise ValueError(
                    f"downlink_at_m[{index}] is {(x, y, z)}, expected x and y within ±{half:g}: count them from the "
                    "centre of the square, or raise square_m"
                )
            if z:
                raise ValueError(
                    f"downlink_at_m[{index}] is {(x, y, z)}, expected z = 0: count height_m and fixed_at_m from the "
                    "users' level. For users at several heights, write a channel_source"
                )
        if not places:
            raise ValueError("downlink_at_m is empty, expected the (x, y) of at least one user")
        if self.changed(["downlink_sides"]) and len(self.downlink_sides) != len(places):
            raise ValueError(
                f"downlink_at_m has {len(places)} users, and downlink_sides {len(self.downlink_sides)}: "
                "leave downlink_sides out"
            )
        object.__setattr__(self, "downlink_sides", (0,) * len(places))

    def _refuse_conflicts(self) -> None:
        object.__setattr__(self, "controls", self._controls())
        self._refuse_other_rewards()
        if self.downlink_at_m is not None:
            self._count_placed_users(self.downlink_at_m)
        if set(self.downlink_sides) != {0}:
            raise ValueError("the sides of a flight's users change on the way: count them as downlink_sides=(0,) * K")
        if self.only_reflects:
            raise ValueError(
                "a flight's observation and baselines count on both sides of the surface, and protocol is 'reflect': "
                "use 'es' or 'ms', or steer a channel_source of your own on StarRIS-Downlink-v0"
            )
        if len(self.fixed_at_m) != 3:
            raise ValueError(f"fixed_at_m is {self.fixed_at_m}, expected (x, y, z)")
        for name in ("start_m", "landing_m"):
            if max(map(abs, getattr(self, name) or [0])) > self.square_m / 2:
                raise ValueError(f"{name} is {getattr(self, name)}, expected x and y within ±{self.square_m / 2:g}")
        if self.landing_m and math.dist(self.start_m, self.landing_m) > self.stride_m * self.flight_slots:
            raise ValueError("landing_m is out of reach: raise max_speed_mps or flight_slots")
        super()._refuse_conflicts()

    def idle_settings(self) -> dict[str, str]:
        idle = {} if self.direct_paths else dict.fromkeys(("direct_loss_db", "blockage_db"), "without direct_paths")
        idle |= dict.fromkeys(POWER_MODEL, f"on the objective {self.objective!r}")
        if self.flies == "ap":
            idle["max_turn_deg"] = "on a fixed surface"
        return super().idle_settings() | {name: idle[name] for name in self.changed(idle)}

    def _present_features(self) -> dict[Feature, bool]:
        """The source pays the objective, so the link in each slot is that of the plain sum rate."""
        return super()._present_features() | {Feature.FLIGHT: True, Feature.CONTROLS: False, Feature.OBJECTIVE: False}

    @property
    def is_fair(self) -> bool:
        """Whether a slot earns the growth of the users' fair total, and not its weighted sum rate."""
        return self.objective == FAIR_DATA

    @property
    def is_placed(self) -> bool:
        """No side follows from the users' places, as the sides change on the way."""
        return False

    @property
    def users_move(self) -> bool:
        """Their walk sets no Doppler spread, as the slots are independent anyway."""
        return False

    @property
    def num_surfaces(self) -> int:
        return 1

    @property
    def removed_hops(self) -> tuple[str, ...]:
        """Its observation holds the direct paths even where they are zero."""
        return ()

    @property
    def rician_factor(self) -> float:
        return 0.0 if self.rician_k_db is None else 10 ** (self.rician_k_db / 10)

    @property
    def stride_m(self) -> float:
        """The longest way in one slot."""
        return self.max_speed_mps * self.slot_s

    @functools.cached_property
    def model_rms(self) -> PerHop:
        """For a flight over the centre, and a user who is a quarter of the square from there."""
        flying_at_m: tuple[float, ...] = (0, 0, self.height_m)
        user_at_m = (0, self.square_m / 4, 0)
        if self.flies == "surface":
            surface_at_m, ap_at_m = flying_at_m, self.fixed_at_m
        else:
            surface_at_m, ap_at_m = self.fixed_at_m, flying_at_m
        gains = PerHop(
            ap_to_surface=self.surface_gain(math.dist(ap_at_m, surface_at_m)),
            surface_to_users=self.surface_gain(math.dist(surface_at_m, user_at_m)),
            ap_to_users=self.direct_gain(math.dist(ap_at_m, user_at_m)),
        )
        return gains.times(self.hop_scales)
