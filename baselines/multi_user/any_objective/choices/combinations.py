"""All the discrete controls of a problem as one row of whole numbers: the option taken in each decision."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from starris_env.problem.controls import Discrete


class Combinations:
    """The ways to set some discrete controls.

    Attributes:
        options: `(decisions,)`, how many each decision has.
        count: of their combinations.
    """

    def __init__(self, controls: list[Discrete]) -> None:
        self.controls = controls
        self.options = np.repeat([each.options for each in controls], [each.count for each in controls])
        self.count = math.prod(self.options.tolist())

    def values(self, rows: np.ndarray, blur: float = 0.0) -> dict[str, np.ndarray]:
        """Each control's zeros and ones for rows `(..., decisions)`. All options share the part `blur` equally."""
        ends = np.cumsum([each.count for each in self.controls])
        pairs = zip(self.controls, np.split(rows, ends[:-1], axis=-1), strict=True)
        return {each.name: (1 - blur) * each.of_options(part) + blur / each.options for each, part in pairs}

    def nearest(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The rows that relaxed values lean to."""
        return np.concatenate([each.leanings(values[each.name]).argmax(-1) for each in self.controls], axis=-1)

    def all(self) -> np.ndarray:
        """`(count, decisions)`."""
        return np.array(list(itertools.product(*map(range, self.options))))

    def changed(self, rows: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
        """`(slots, ·, decisions)`: each of the rows `(slots, decisions)` with one decision changed, in `most` ways."""
        moves = np.array([(at, step) for at, options in enumerate(self.options) for step in range(1, options)])
        if not len(moves):
            return rows[:, None]
        decisions, steps = moves[rng.permutation(len(moves))[:most]].T
        changed = np.repeat(rows[:, None], len(steps), axis=1)
        changed[:, np.arange(len(steps)), decisions] += steps
        return changed % self.options

    def swapped(self, rows: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
        """Likewise with the options of two decisions exchanged, which keeps to any limit on an option's count."""
        decisions = len(self.options)
        if decisions * (decisions - 1) // 2 <= most:
            first, second = np.triu_indices(decisions, 1)
        else:
            first, second = rng.integers(decisions, size=(2, most))
        swapped = np.repeat(rows[:, None], len(first), axis=1)
        swapped[:, np.arange(len(first)), first] = rows[:, second]
        swapped[:, np.arange(len(first)), second] = rows[:, first]
        return swapped % self.options

    def kicked(self, rows: np.ndarray, decisions: int, rng: np.random.Generator) -> np.ndarray:
        """The rows with some decisions drawn anew, alike in every slot."""
        drawn = rng.permutation(len(self.options))[:decisions]
        kicked = rows.copy()
        kicked[:, drawn] += rng.integers(1, np.maximum(self.options[drawn], 2))
        return kicked % self.options
