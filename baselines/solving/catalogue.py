"""The table of baselines: what runs when a name is asked for on a problem, and what it does not plan for.

A name may have several rows. **The first row of the scenario that refuses none of the problem's features runs.**
"""

from functools import partial
from typing import Any

from baselines.assisted.assistant import ZeroAction
from baselines.core.baseline import Baseline
from baselines.feedback.table import FEEDBACK_BASELINES, kind_of
from baselines.flight import pilots
from baselines.imperfect.policies import PredictivePolicy, SearchPolicy
from baselines.multi_user import methods
from baselines.multi_user.engines import Engine, compiled, compiled_then_general, general
from baselines.oracle.hardware.method import oracle_hardware
from baselines.oracle.methods import oracle_es, oracle_ms
from baselines.paper import closed_form, sca
from baselines.random_surface import random_surface
from baselines.solving.conventional import conventional
from baselines.solving.robust import RobustPolicy
from starris_env.core import checks
from starris_env.link.features import (
    ANOTHER_GOAL,
    ANOTHER_PROBLEM,
    EVERYTHING,
    HARDWARE,
    STALE_OR_NOISY,
    Feature,
    Features,
    refuse,
)
from starris_env.link.settings import LinkSettings

# The scenarios, as a message calls them. A single link that shows no channels is one of the last three.
SCENARIOS = {
    "single-link": "the single-link ids that show their channels",
    "multi-user": "the multi-user ids",
    "own": "StarRIS-Own-v0",
    "flight": "StarRIS-Flight-v0",
    "pilots": "feedback='pilots' from users who stand still (StarRIS-FD-Pilots-v0)",
    "powers": "feedback='powers' (StarRIS-FD-Blind-v0)",
    "moving": "feedback='pilots' from users who walk (StarRIS-FD-Tracking-v0)",
}
_NO_CHANNELS = ("pilots", "powers", "moving")
_NEEDS = {"sample-mean": "is for feedback='powers'", "beam-tracker": "needs the pilots of users who walk"}
_SINGLE = ("single-link",)
_SEVERAL = ("multi-user",)
_BOTH = (*_SINGLE, *_SEVERAL)
_ANY_LINK = (*_BOTH, "own")

_NOTHING: Features = frozenset()
_FLOORS = frozenset({Feature.FLOORS})
_COUPLING = frozenset({Feature.COUPLED_PHASES})
_FAIRNESS = frozenset({Feature.FAIRNESS})
_CHANGE = frozenset({Feature.CHANGE_COST})
_PAST = STALE_OR_NOISY | _CHANGE  # what one slot's channels do not tell
_NO_OTHER_LINK = ANOTHER_GOAL | HARDWARE | _PAST | _FLOORS  # all that a design for the plain sum rate can play

_COMPILED = "the compiled solver"
_GENERAL = "the general solver"
_IN_TURN = "the compiled solver, then the general one"


def _for_sum_rate(name: str, scenarios: tuple[str, ...], function: Any, how: str, **traits: Any) -> Baseline:
    """It maximises the weighted sum rate above the floors, whatever else the link's problem is."""
    plans_for = _FLOORS | traits.pop("plans_for", _NOTHING)
    return Baseline(name, scenarios, function, plans_for, _NO_OTHER_LINK - plans_for, how, **traits)


def _only_sum_rate(name: str, scenarios: tuple[str, ...], function: Any, how: str, **traits: Any) -> Baseline:
    """Likewise, but it leaves any other problem to the next row."""
    plans_for = _FLOORS | traits.pop("plans_for", _NOTHING)
    tolerates = traits.pop("tolerates", _PAST)
    return Baseline(name, scenarios, function, plans_for, tolerates - plans_for, how, **traits)


def _compiled(name: str, scenarios: tuple[str, ...], method: Any, **traits: Any) -> Baseline:
    plans_for = _FAIRNESS | traits.pop("plans_for", _NOTHING)
    return _only_sum_rate(name, scenarios, partial(method, compiled), _COMPILED, plans_for=plans_for, **traits)


def _general(name: str, scenarios: tuple[str, ...], method: Any, **traits: Any) -> Baseline:
    tolerates = traits.pop("tolerates", _PAST)
    function = partial(method, general)
    return Baseline(name, scenarios, function, EVERYTHING - tolerates, tolerates, _GENERAL, is_slow=True, **traits)


def _searches(name: str, plain: tuple[str, ...], others: tuple[str, ...], method: Any, **traits: Any) -> list[Baseline]:
    """A search that counts the cost of change, on the quickest solver that can.

    `plain` are the scenarios whose sum rate the compiled solver serves, and `others` those of the general one.
    """
    traits["tolerates"] = STALE_OR_NOISY
    in_turn = partial(method, compiled_then_general)
    return [
        _compiled(name, plain, method, **traits),
        _only_sum_rate(name, plain, in_turn, _IN_TURN, plans_for=_CHANGE | _FAIRNESS, **traits),
        _general(name, others, method, **traits),
    ]


def _predictive(name: str, how: str, **tuned: Any) -> Baseline:
    """`tuned` are the options that did best on validation seeds in benchmarks/tune_baselines.py."""
    policy = partial(PredictivePolicy, **tuned)
    return _for_sum_rate(name, _SINGLE, policy, how, plans_for=_PAST, is_policy=True, is_fitted=True)


def _robust(engine: Engine, plans_for: Features, how: str) -> Baseline:
    policy = partial(RobustPolicy, engine)
    return Baseline("robust", _SEVERAL, policy, plans_for, _NOTHING, how, is_policy=True, is_fitted=True)


def _tracker(name: str, how: str) -> Baseline:
    tracker = FEEDBACK_BASELINES[name]
    traits = {"plans_for": STALE_OR_NOISY, "is_policy": True, "listed_options": tracker.options}
    return _for_sum_rate(name, tuple(tracker.tuned), tracker.policy_for, how, **traits)


def _pilot(name: str, policy: type[pilots.Pilot], how: str) -> Baseline:
    plans_for = frozenset({Feature.FLIGHT})
    return Baseline(name, ("flight",), policy, plans_for, HARDWARE | _PAST | _FLOORS, how, is_policy=True)


_HALF_DUPLEX: dict[str, Any] = {"own_protocol": "ts", "plays_half_duplex": True, "switches": True}
_RANDOM: dict[str, Any] = {"is_random": True, "plays_half_duplex": True}

BASELINES = (
    # The paper's methods, and their forms for other problems.
    _for_sum_rate("sca-es", _SINGLE, sca.sca_es, "the paper's Algorithm 1", takes_batches=False),
    _for_sum_rate("sca-ms", _SINGLE, sca.sca_ms, "the paper's Algorithm 2", takes_batches=False),
    _only_sum_rate("conventional", _SINGLE, conventional, "SCA", plans_for=_COUPLING, switches=True),
    _only_sum_rate(
        "conventional",
        _SINGLE,
        conventional,
        f"SCA, then {_GENERAL}",
        plans_for=HARDWARE | _CHANGE,
        switches=True,
        is_slow=True,
    ),
    *_searches("conventional", _SEVERAL, _ANY_LINK, methods.conventional, switches=True),
    _only_sum_rate("hd", _SINGLE, closed_form.half_duplex, "a closed form", plans_for=HARDWARE, **_HALF_DUPLEX),
    *_searches("hd", _SEVERAL, _BOTH, methods.half_duplex, **_HALF_DUPLEX),
    Baseline("cophase", _SINGLE, closed_form.cophase, _NOTHING, _NO_OTHER_LINK, "a fixed rule", maximises=False),
    Baseline(
        "random",
        _ANY_LINK,
        random_surface,
        _NOTHING,
        EVERYTHING,
        "chance",
        maximises=False,
        takes_batches=False,
        **_RANDOM,
    ),
    # Certified optima.
    _for_sum_rate("oracle-es", _SINGLE, oracle_es, "branch and bound", proves=True),
    _for_sum_rate("oracle-ms", _SINGLE, oracle_ms, "a search over prices", proves=True),
    _for_sum_rate(
        "oracle-hardware",
        _SINGLE,
        oracle_hardware,
        "a search over prices",
        plans_for=HARDWARE,
        proves=True,
        proves_on_request=True,
    ),
    # Local searches.
    *_searches("multistart", _BOTH, _ANY_LINK, methods.multistart),
    _for_sum_rate("wmmse", _BOTH, methods.wmmse, "alternating WMMSE"),
    _general("random-phases", _ANY_LINK, methods.random_phases, **_RANDOM),
    _compiled("no-surface", _SEVERAL, methods.no_surface, plans_for=HARDWARE, own_protocol="off"),
    _general("no-surface", (*_SEVERAL, "own"), methods.no_surface, own_protocol="off"),
    # For imperfect links.
    _for_sum_rate("search", _SINGLE, SearchPolicy, "moves of one element", plans_for=HARDWARE, is_policy=True),
    _predictive("robust", "a linear predictor"),
    _robust(compiled, _FLOORS, _COMPILED),
    _robust(compiled_then_general, _FLOORS | _CHANGE, _IN_TURN),
    _robust(general, EVERYTHING, f"a predictor and {_GENERAL}"),
    _predictive("robust-lazy", "a linear predictor", threshold=0.0),
    _predictive("robust-smooth", "a linear predictor", change_weight=0.05),
    _predictive("robust-learned", "a learned predictor", predictor="learned", change_weight=0.4),
    _predictive("predict-oracle", "a linear predictor and the oracle", solver="oracle"),
    # With no channel knowledge.
    _tracker("greedy", "a tracker that never probes"),
    _tracker("estimate-first", "a tracker that probes first"),
    _tracker("dither", "a tracker that always probes"),
    _tracker("sample-mean", "conditional sample means"),
    _tracker("beam-tracker", "a tracker of the line of sight"),
    # For a flight.
    _pilot("hover", pilots.Hover, "the best spot"),
    _pilot("tour", pilots.Tour, "a stop for each user"),
    _pilot("greedy", pilots.Greedy, "one slot ahead"),
    _pilot("planner", pilots.Planner, "a path by gradient"),
    # Beside an agent that a solver assists.
    Baseline(
        "zero-action",
        (*_ANY_LINK, "flight"),
        ZeroAction,
        _NOTHING,
        EVERYTHING,
        "the solver of `Assisted`",
        is_policy=True,
        maximises=False,
        plays_half_duplex=True,
        serves_hooks=True,
    ),
)


def scenario_name(config: LinkSettings) -> str:
    """Which of the `SCENARIOS` a policy plays on this link."""
    return config.SCENARIO if config.shows_channels else kind_of(config)


def names_in(scenario: str, policies: bool = True) -> list[str]:
    """A scenario's baselines; without `policies`, only those that `solve` runs."""
    rows = [row for row in BASELINES if scenario in row.scenarios and (policies or not row.is_policy)]
    return list(dict.fromkeys(row.name for row in rows))


METHODS = tuple(names_in("single-link", policies=False))


def rows_of(name: str, scenario: str) -> list[Baseline]:
    return [row for row in BASELINES if row.name == name and scenario in row.scenarios]


def _misfit(name: str, scenario: str) -> str:
    """Why a baseline of other scenarios cannot play this one."""
    offered = ", ".join(names_in(scenario))
    served = [other for other in SCENARIOS if rows_of(name, other)]
    is_tracker = set(served) <= set(_NO_CHANNELS)
    if scenario in _NO_CHANNELS:
        reason = _NEEDS.get(name, "is no baseline that can do without the channels")
        return f"{name} {reason}: use {offered}"
    if is_tracker and scenario == "single-link":
        ids = "StarRIS-FD-Pilots-v0, StarRIS-FD-Blind-v0 or StarRIS-FD-Tracking-v0"
        return f"{name} learns the channels from what the receivers measured, and this env shows them: use {ids}"
    elsewhere = " or ".join(SCENARIOS[other] for other in served)
    return f"{name} is no baseline for {SCENARIOS[scenario]}, but for {elsewhere}: use one of {offered}"


def _check_name(name: str, scenario: str) -> None:
    offered = names_in(scenario)
    if name not in offered and any(row.name == name for row in BASELINES):
        raise ValueError(_misfit(name, scenario))
    checks.known("baseline", name, offered)


def _serving(name: str, scenario: str, features: Features) -> Baseline | None:
    return next((row for row in rows_of(name, scenario) if not row.refused(features)), None)


def follows(name: str, scenario: str, features: Features) -> bool:
    """Whether a name maximises the link's own problem, and not the plain sum rate in its place."""
    row = _serving(name, scenario, features)
    return row is not None and row.maximises and features & ANOTHER_PROBLEM <= row.plans_for


def following(scenario: str, features: Features) -> list[str]:
    """The names that do."""
    return [name for name in names_in(scenario) if follows(name, scenario, features)]


def find(name: str, scenario: str, features: Features, options: dict[str, Any]) -> Baseline:
    """The row that runs. A name that cannot serve the problem is refused, as is an option that it lacks."""
    _check_name(name, scenario)
    if options.get("hardware") == "rounded":  # it then solves for ideal elements
        features -= HARDWARE
    row = _serving(name, scenario, features)
    if row is None:
        others = following(scenario, features)
        way_out = f"use one of {', '.join(others)}" if others else "act on the env itself, perhaps with baselines.solve"
        refuse(rows_of(name, scenario)[-1].refused(features), name, way_out)
    assert row is not None
    for option in options:
        checks.known(f"{name} option", option, row.options)
    return row


def ignored(row: Baseline, config: LinkSettings, options: dict[str, Any]) -> Features:
    """The link's features that a row does not plan for under these options."""
    if not row.maximises:
        return _NOTHING
    planned = row.plans_for - HARDWARE if options.get("hardware") == "rounded" else row.plans_for
    without_effect = _NOTHING if config.coupling_binds and not row.switches else _COUPLING
    return config.features - planned - without_effect
