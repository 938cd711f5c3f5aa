"""A design as a *point*: a real vector of the elements' angles, followed by the entries of each control."""

import math

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.coordinates import coordinates_of
from baselines.multi_user.any_objective.elements import Elements, Row
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design

_USUAL_ELEMENTS = 16  # by which the controls are stretched where the surface is given


class Variables:
    """What a search chooses: the `controls`, and the surface unless `elements` is `None`.

    Attributes:
        size: the entries of a point.
        stretch: about the length of a step that changes the design wholly.
        rows: where each kind of angle is in a point.
        grid_steps: `(size,)`, the step of each entry's grid, or 0 where it has none.
    """

    def __init__(self, elements: Elements | None, controls: list[Control]) -> None:
        self.elements, self.controls = elements, controls
        self.num_elements = elements.count if elements else 0
        self.stretch = math.sqrt(self.num_elements or _USUAL_ELEMENTS)
        self._coordinates = [coordinates_of(control, self.stretch) for control in controls]
        steps = elements.grid_steps if elements else {}
        self._parts = [len(steps) * self.num_elements, *(each.size for each in self._coordinates)]
        self.size = sum(self._parts)
        self.rows: dict[Row, slice] = {}
        self.grid_steps = np.zeros(self.size)
        for index, (row, step) in enumerate(steps.items()):
            self.rows[row] = slice(index * self.num_elements, (index + 1) * self.num_elements)
            self.grid_steps[self.rows[row]] = step

    def has_grid(self, row: Row) -> bool:
        return row in self.rows and bool(self.grid_steps[self.rows[row]].any())

    def design(self, points: Tensor, given: Design, rough: bool = False) -> Design:
        """What points `(slots, starts, size)` stand for. All that is not chosen is `given`, as `(slots, 1, ...)`.

        A `rough` surface is in single precision, which halves most of the work.
        """
        batch = points.shape[:2]
        angles, *rest = points.split(self._parts, -1)
        controls = {name: values.expand(*batch, *values.shape[2:]) for name, values in given.controls.items()}
        for coordinates, entries in zip(self._coordinates, rest, strict=True):
            controls[coordinates.control.name] = coordinates.values(entries)
        if self.elements is None:
            return Design(given.surface.expand(*batch, -1, -1), controls)
        return Design(self.elements.surface(angles.float() if rough else angles), controls)

    def legal(self, points: np.ndarray, given: Design) -> Design:
        """The design on NumPy for points `(slots, size)` that are on their grids."""
        found = self.design(torch.tensor(points)[:, None], given)
        surface = found.surface[:, 0].numpy()
        controls = {name: values[:, 0].numpy() for name, values in found.controls.items()}
        return Design(self.elements.exact(surface) if self.elements else surface, controls)

    def points(self, design: Design, margin: float = 0.0) -> np.ndarray:
        """`(slots, size)` for a flat batch of designs, or else for the nearest that the elements allow."""
        slots = len(design.surface)
        angles = self.elements.angles(design.surface, margin) if self.elements else np.empty((slots, 0))
        entries = [each.entries(design.controls[each.control.name], margin) for each in self._coordinates]
        return np.hstack([angles, *entries])

    def on_grids(self, points: np.ndarray) -> np.ndarray:
        """The nearest legal points."""
        gridded = self.grid_steps > 0
        steps = self.grid_steps[gridded]
        rounded = points.copy()
        rounded[..., gridded] = steps * np.round(points[..., gridded] / steps)
        return rounded
