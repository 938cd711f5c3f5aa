"""The schedule of a search."""

import math
from typing import NamedTuple

from baselines.multi_user.any_objective.elements import Elements

_LEAST_STEPS = 3
_SHORTEST_HEAT = 0.8  # of the usual length. Fewer steps tell little of a combination


class Effort(NamedTuple):
    starts: int
    length: float  # of the stages and of the walks on the grids, as a multiple of the usual
    blind_starts: int  # in place of `starts` where nothing is known that leads to a good one, as on an own system


EFFORTS = {
    "draft": Effort(starts=1, length=0.2, blind_starts=1),
    "quick": Effort(starts=2, length=0.4, blind_starts=3),
    "medium": Effort(starts=5, length=0.7, blind_starts=10),
    "default": Effort(starts=10, length=1, blind_starts=24),
    "thorough": Effort(starts=30, length=2.5, blind_starts=64),
}


class Stage(NamedTuple):
    """Some steps of ascent on one eased form of the problem."""

    steps: int
    softness: float  # of every minimum and maximum
    stiffness: float  # of the floors and constraints
    survivors: float = 1.0  # the share of all starts that go on afterwards
    exposure: float = 1.0  # of the random starts to what the landscape can ease, such as the leaks between users
    fixed_modes: float = 0.0  # the share of the modes that is put on the grid first
    fixed_phases: float = 0.0  # likewise, of the few-bit phases
    fixed_choices: float = 0.0  # likewise, of the user's discrete choices while they are relaxed
    walks_grids: bool = False  # whether the best point first moves on its grids, and then replaces the leading ascent
    jumps: bool = False  # whether the leading ascent first tries its controls on their ladders

    @property
    def is_rough(self) -> bool:
        """Whether single precision will do for the surface."""
        return self.softness > 0.01


OPENING_SOFTNESS = 0.3
_OPENING = (
    Stage(30, softness=OPENING_SOFTNESS, stiffness=0.5, exposure=0.0),
    Stage(25, softness=0.2, stiffness=0.5, exposure=0.35),
    Stage(25, softness=0.15, stiffness=1, exposure=0.7),
)
_NARROWING = (
    Stage(30, softness=0.1, stiffness=1, survivors=0.4),
    Stage(30, softness=0.05, stiffness=2, survivors=0.4),
)
_MODE_SHARES = (0.4, 0.65, 0.8, 0.92, 1)
_CHOICE_SHARES = (0.4, 0.7, 0.9)
_PHASE_SHARES = (0.15, 0.3, 0.45, 0.58, 0.7, 0.8, 0.88, 0.95, 1)


def _lasting(length: float, stages: list[Stage]) -> list[Stage]:
    return [stage._replace(steps=max(round(length * stage.steps), _LEAST_STEPS)) for stage in stages]


def _rounding(modes: bool, phases: bool) -> list[Stage]:
    """In place of the narrowing where there are grids. Rounding is a matter of luck, so every start goes through it."""
    stages = [Stage(20, softness=0.1, stiffness=1)]
    if modes:
        stages += [Stage(12, softness=0.05, stiffness=2, fixed_modes=share) for share in _MODE_SHARES]
    if phases:
        stages += [Stage(11, softness=0.04, stiffness=3, fixed_phases=share) for share in _PHASE_SHARES]
    stages[-1] = stages[-1]._replace(survivors=0.3)
    return stages


def _closing(has_grids: bool) -> list[Stage]:
    return [
        Stage(40, softness=0.02, stiffness=3, survivors=0.2, jumps=True),
        Stage(50, softness=0.007, stiffness=5, survivors=0.1),
        Stage(40, softness=0.002, stiffness=10, survivors=0.1, walks_grids=has_grids, jumps=True),
        Stage(25, softness=0.001, stiffness=30, survivors=0.1),
        Stage(20, softness=0.0003, stiffness=100, survivors=0.1),
    ]


def schedule(length: float, modes: bool, phases: bool) -> list[Stage]:
    """The stages for a surface whose `modes`, or whose `phases`, must end on a grid."""
    if modes or phases:
        opening = [stage._replace(steps=15) for stage in _OPENING]
        stages = [*opening, *_rounding(modes, phases), *_closing(has_grids=True)]
    else:
        stages = [*_OPENING, *_NARROWING, *_closing(has_grids=False)]
    return _lasting(length, stages)


def relaxed_schedule(length: float) -> list[Stage]:
    """For discrete choices as shares. They are held a part at a time, while the rest climb on."""
    opening = [stage._replace(steps=12) for stage in _OPENING]
    holding = [Stage(8, softness=0.05, stiffness=5, fixed_choices=share) for share in _CHOICE_SHARES]
    return _lasting(length, [*opening, Stage(20, softness=0.1, stiffness=2), *holding])


def heat_schedules(length: float) -> tuple[list[Stage], list[Stage]]:
    """The short and the longer climb by which combinations of the choices are compared."""
    short = [Stage(15, softness=0.05, stiffness=3, jumps=True), Stage(10, softness=0.02, stiffness=10)]
    long = [Stage(20, softness=0.02, stiffness=5, jumps=True), Stage(20, softness=0.005, stiffness=30)]
    length = max(length, _SHORTEST_HEAT)
    return _lasting(length, short), _lasting(length, long)


class Annealing(NamedTuple):
    """Walks on the grids, each step of which draws one element anew."""

    walks: int
    steps: int
    heats: tuple[float, float]  # at first and at last: the share of the objective that a step may lose, times M


def annealing(length: float, elements: Elements, is_rugged: bool) -> Annealing | None:
    """For elements whose every setting is on a coarse grid, where rounding loses most.

    It loses more still where the objective `is_rugged`, as it is where sums must cancel.
    """
    if not elements.phase_step or elements.split == "freely":
        return None
    levels = round(2 * math.pi / elements.phase_step)
    if elements.split != "modes" and levels > (4 if is_rugged else 2):
        return None
    walks, sweeps = (32, 30) if is_rugged else (16, 16)
    steps = sweeps * min(elements.count, 32)
    return Annealing(max(round(walks * min(length, 1)), 4), round(steps * length), heats=(1.5, 0.45))
