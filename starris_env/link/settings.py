"""The settings that every scenario has, and how a setting is declared."""

import dataclasses
import functools
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar

import cloudpickle

from starris_env.core import checks
from starris_env.core.checks import Check, one_of, optional, real, switch, whole
from starris_env.link.features import ANOTHER_LINK, ANOTHER_PROBLEM, Feature, Features, in_order, refuse
from starris_env.problem import functions
from starris_env.problem.declarations import FromConfig, declarations, resolved
from starris_env.problem.objectives import FAIR_OBJECTIVES, OBJECTIVES

EPISODE_SLOTS = 100
FEEDBACK_SLOTS = 1000  # in an episode that shows no channels: finding them alone takes about a hundred
MAX_ELEMENTS = 16_384
IDEAL_ELEMENTS: dict[str, Any] = {"phase_bits": None, "coupled_phases": False, "lossy_amplitude": False}
DECIBELS = real(-100, 100)
DISTANCE = real(1, 1e5)
_Settings = TypeVar("_Settings", bound="LinkSettings")


def setting(default: Any, check: Check, meaning: str, is_table: bool = False) -> Any:
    """A field that is also a keyword of `gym.make`, a flag and a TOML key. Without a `meaning` it has no flag."""
    return dataclasses.field(default=default, hash=not is_table, metadata={"check": check, "help": meaning})


def with_constants(cls: type[_Settings]) -> type[_Settings]:
    """Before `dataclass`: make the inherited fields that `CONSTANTS` names no fields of this class."""
    cls.__annotations__.update(dict.fromkeys(cls.CONSTANTS, ClassVar))
    return cls


class Amplifier(NamedTuple):
    """An active surface. The noise and the budget are powers over the receivers' noise."""

    gain: float  # the most by which an element multiplies power
    noise: float  # at each element
    budget: float  # that the whole surface may radiate


class _Carried:
    """Pickles a function by value."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self._function),)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LinkSettings:
    """The base of each scenario's config: the surface, the fading in time, traces, knowledge and hardware."""

    SCENARIO: ClassVar[str]
    CHANNEL_SETTINGS: ClassVar[tuple[str, ...]]  # they shape the built-in channels alone
    CONSTANTS: ClassVar[tuple[str, ...]] = ()  # settings of the parent class that are fixed here, yet may be repeated

    num_elements: int = setting(64, whole(1, MAX_ELEMENTS), "elements of the surface, M")
    protocol: str = setting(
        "es",
        one_of("es", "ms", "ts", "reflect"),
        "energy splitting (es), mode (ms) or time (ts) switching, or an ordinary RIS (reflect)",
    )
    objective: Any = setting(
        "sum-rate", functions.name_or_function(OBJECTIVES), f"{', '.join(OBJECTIVES)}, or your own MODULE:FUNCTION"
    )
    controls: dict[str, Any] | None = setting(
        None, declarations, "your own variables, which end the action: NAME=COUNT, or MODULE:FUNCTION", is_table=True
    )
    constraints: Any = setting(
        None, functions.optional_function, "your MODULE:FUNCTION, whose values must be 0 or more"
    )
    channel_map: Any = setting(
        None, functions.optional_function, "your MODULE:FUNCTION, from the hops and your controls to other hops"
    )
    qos_penalty: float = setting(1.0, real(0, 1e6), "reward lost for each bit/s/Hz below a floor")

    fading: str = setting(
        "gauss-markov", one_of("gauss-markov", "jakes", "independent"), "gauss-markov, jakes or independent slots"
    )
    doppler_hz: float = setting(10.0, real(0, 1e6), "Doppler spread of every link whose ends stand still")
    slot_s: float = setting(0.01, real(1e-9, 1e3), "length of a slot")
    array_columns: int | None = setting(
        None, optional(whole(1, MAX_ELEMENTS)), "elements in a row of the planar array; none is the squarest fit"
    )
    trace: str | None = setting(None, optional(checks.file_path), "play the channels of this .npz, .mat or .csv file")
    trace_episode_slots: int = setting(100, whole(1), "cut a trace that has no episode axis into episodes this long")
    trace_split: str | None = setting(
        None,
        optional(one_of("train", "validation", "test", "all")),
        "play this part of the trace: train, validation, test or all",
    )
    channel_rms: tuple[float, ...] | None = setting(
        None, optional(checks.several(real(0, 1e30))), "RMS of each channel, which divides the observation"
    )

    csi_delay: int = setting(0, whole(0, 1000), "age of the observed channels in slots")
    csi_nmse_db: float | None = setting(None, optional(real(-100, 20)), "estimation error over nominal channel power")
    csi_history: int = setting(0, whole(0, 1000), "older channel estimates that the observation also holds")

    phase_bits: int | None = setting(None, optional(whole(1, 16)), "quantise every phase to this many bits")
    coupled_phases: bool = setting(False, switch, "keep an element's two phases a quarter turn apart")
    lossy_amplitude: bool = setting(False, switch, "let an element's amplitude depend on its phase")
    reconfiguration_cost: float = setting(0.0, real(0, 1e6), "mean reward lost by changing to an unrelated surface")

    # Only an own system has these two as settings.
    rates = None
    channel_model = None

    if TYPE_CHECKING:  # every scenario has these, as settings or as constants
        joint: bool = False
        num_antennas: int = 1
        downlink_sides: tuple[int, ...] = ()
        uplink_sides: tuple[int, ...] = ()
        rician_k_db: float | None = None
        access: Any = "sdma"
        eavesdroppers: tuple[int, ...] = ()
        raw_gains: bool = False

    def __new__(cls, **settings: Any) -> Self:
        cls.check_names(settings)
        return super().__new__(cls)

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def check_names(cls, names: Iterable[str], *others: str) -> None:
        """Refuse a name that is neither a field nor one of `others`, and suggest the nearest."""
        for name in names:
            if name not in cls.CONSTANTS:
                checks.known("setting", name, [*cls.names(), *others])

    @classmethod
    def check_value(cls, name: str, value: Any) -> Any:
        """One field's value in its plain form, if it is allowed on its own."""
        cls.check_names([name])
        return cls.__dataclass_fields__[name].metadata["check"](name, value)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            check = field.metadata["check"]
            object.__setattr__(self, field.name, check(field.name, getattr(self, field.name)))
        self._refuse_conflicts()
        if isinstance(self.controls, FromConfig):  # last, so that the function sees a whole config
            object.__setattr__(self, "controls", resolved(self.controls, self))
            vars(self).pop("features", None)

    def _refuse_conflicts(self) -> None:
        needing_channels = self.changed(["controls", "channel_map"])
        if needing_channels and not self.shows_channels:
            raise ValueError(f"{needing_channels[0]} needs an env that shows the channels: set feedback='channels'")
        if self.coupling_binds and self.phase_bits == 1:
            raise ValueError("coupled_phases needs a quarter turn, which phase_bits=1 cannot give: use 2 or more bits")
        if self.users_move and self.fading == "independent":
            raise ValueError("user_speeds_mps sets a Doppler spread, which fading='independent' ignores: use 'jakes'")
        if self.array_columns is not None and self.num_elements % self.array_columns:
            raise ValueError(f"array_columns is {self.array_columns}, expected a divisor of {self.num_elements}")
        if self.channel_rms is not None and len(self.channel_rms) != len(self.model_rms):
            raise ValueError(f"channel_rms has {len(self.channel_rms)} values, expected {len(self.model_rms)}")

    def changed(self, names: Iterable[str]) -> list[str]:
        """Those of the settings that are not at their default."""
        return [name for name in names if getattr(self, name) != getattr(type(self), name)]

    def idle_settings(self) -> dict[str, str]:
        """Each changed setting that the others leave without effect, and when that is."""
        idle = {"doppler_hz": "with fading='independent'"} if self.fading == "independent" else {}
        if self.objective in ("max-min", "energy-efficiency"):
            idle["weights"] = f"on the objective {self.objective!r}"
        if self.protocol == "ts":
            idle["self_interference_db"] = "in half duplex"
        if self.protocol == "off":
            idle |= dict.fromkeys(IDEAL_ELEMENTS, "without a surface")
        if self.qos_penalty and self.constraints is None and not any(self.floors):
            idle["qos_penalty"] = "without floors or constraints"
        if self.only_reflects:
            idle["coupled_phases"] = "on a surface that only reflects"
        if not self.users_move:
            idle["roam_m"] = "while no user moves"
        return {name: idle[name] for name in self.changed(idle)}

    def warn_of_idle(self, reasons: dict[str, str]) -> None:
        for name, reason in reasons.items():
            warnings.warn(f"{name}={getattr(self, name)!r} has no effect {reason}", stacklevel=2)

    def to_dict(self) -> dict[str, Any]:
        """The fields, from which the class gives the config back."""
        return {name: getattr(self, name) for name in self.names()}

    def stored(self) -> dict[str, Any]:
        """`to_dict` for a file: a user's function is only named."""
        return {name: functions.stored(value) for name, value in self.to_dict().items()}

    def __getstate__(self) -> dict[str, Any]:
        """Worker processes send their config through plain pickle, which takes no lambda."""
        return {name: _Carried(value) if callable(value) else value for name, value in self.to_dict().items()}

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self

    __copy__ = __deepcopy__

    @functools.cached_property
    def own_functions(self) -> list[str]:
        """The settings that hold a user's function."""
        values = {name: getattr(self, name) for name in functions.SETTINGS}
        return [name for name, value in values.items() if callable(value) or functions.is_stand_in(value)]

    @functools.cached_property
    def passed_trials(self) -> set[Any]:
        """The kinds of call for which `problem/trial.py` has tried those functions."""
        return set()

    @property
    def num_surfaces(self) -> int:
        return 1

    @property
    def removed_hops(self) -> tuple[str, ...]:
        """The channels that are zero whichever source gives them, and that the observation leaves out."""
        return ()

    @property
    def amplifier(self) -> Amplifier | None:
        """Of an active surface."""
        return None

    def _present_features(self) -> dict[Feature, bool]:
        return {
            Feature.OBJECTIVE: self.objective not in ("sum-rate", *FAIR_OBJECTIVES),
            Feature.FAIRNESS: self.objective in FAIR_OBJECTIVES,
            Feature.ACCESS: self.access != "sdma",
            Feature.CONSTRAINTS: self.constraints is not None,
            Feature.CONTROLS: bool(self.controls),
            Feature.CHANNEL_MAP: self.channel_map is not None,
            Feature.OWN_SYSTEM: self.rates is not None,
            Feature.SURFACES: self.num_surfaces > 1,
            Feature.AMPLIFIER: self.amplifier is not None,
            Feature.PHASE_BITS: self.phase_bits is not None,
            Feature.COUPLED_PHASES: self.coupled_phases,
            Feature.LOSSY_AMPLITUDE: self.lossy_amplitude,
            Feature.CSI_DELAY: self.csi_delay > 0,
            Feature.CSI_ERROR: self.csi_nmse_db is not None,
            Feature.CHANGE_COST: self.reconfiguration_cost > 0,
            Feature.FLOORS: any(self.floors),
        }

    @functools.cached_property
    def features(self) -> Features:
        """What this problem has beyond the weighted sum rate through one ideal surface, with exact channels."""
        return frozenset(feature for feature, present in self._present_features().items() if present)

    @property
    def is_sum_rate(self) -> bool:
        """Whether none of the `features` makes this another problem than the weighted sum rate under SDMA."""
        return self.features.isdisjoint(ANOTHER_PROBLEM)

    @property
    def extensions(self) -> list[str]:
        """The names of those `features` that make this another link. It is kept for programs of release 0.4.0."""
        return in_order(self.features & ANOTHER_LINK)

    def refuse_extensions(self, what: str, way_out: str) -> None:
        """Refuse a link that has `extensions`. It is kept for programs of release 0.4.0."""
        refuse(self.features & ANOTHER_LINK, what, way_out)

    @property
    def users_move(self) -> bool:
        raise NotImplementedError

    @property
    def model_rms(self) -> tuple[float, ...]:
        """The RMS of each of the built-in channels, at the nominal powers and distances."""
        raise NotImplementedError

    @property
    def nominal_rms(self) -> tuple[float, ...]:
        """What each channel is divided by in the observation."""
        return self.channel_rms or self.model_rms

    @property
    def floors(self) -> tuple[float, ...]:
        """Each user's QoS floor in bit/s/Hz, downlink users first."""
        raise NotImplementedError

    @property
    def user_weights(self) -> tuple[float, ...]:
        """Each user's weight in the sum rate, downlink users first."""
        raise NotImplementedError

    @property
    def shows_channels(self) -> bool:
        """Whether the observation holds the channels, and not only what the receivers measured."""
        return True

    def require_channels(self, what: str) -> None:
        """Refuse something that reads the channels from the observation, if it holds none."""
        if not self.shows_channels:
            raise ValueError(
                f"{what} needs the channels, and this env shows only what the receivers measured: set "
                "feedback='channels', or use baselines.BeliefProbing or the baseline 'dither', which estimate them"
            )

    @property
    def stale_or_noisy(self) -> bool:
        """Whether the observation differs from the channels that are about to be played."""
        return self.csi_delay > 0 or self.csi_nmse_db is not None

    @property
    def only_reflects(self) -> bool:
        """Whether the surface is an ordinary RIS. It is still held as `(..., 2, M)`, with no transmission."""
        return self.protocol == "reflect"

    @property
    def surface_entries(self) -> int:
        """The numbers that stand for the surface in an action, or in an observation."""
        return self.num_elements * (2 if self.only_reflects else 4)

    @property
    def coupling_binds(self) -> bool:
        """Whether an element's two phases are tied. Only under ES does it reflect and transmit at once."""
        return self.coupled_phases and self.protocol == "es"

    @property
    def real_hardware(self) -> bool:
        """Whether any hardware effect limits the coefficients."""
        return self.phase_bits is not None or self.coupled_phases or self.lossy_amplitude
