"""A design as a *point*: a real vector of the elements' angles, any amplifier's entry, and those of each control."""

import math

import numpy as np
import torch
from torch import Tensor

from baselines.multi_user.any_objective.coordinates import Coordinates, coordinates_of
from baselines.multi_user.any_objective.elements import Elements, Row
from starris_env.problem.controls import Control
from starris_env.problem.physics import Design

_USUAL_ELEMENTS = 16  # by which the controls are stretched where the surface is given
_LONGEST_ELEMENT = 0.9  # of a surface that is backed off, so that each element can still grow


class Variables:
    """What a search chooses: the `controls`, and the surface unless `elements` is `None`.

    An `amplified` surface, chosen or given, has one more entry, by which all its elements back off from the full gain.
    The best gain may be many decades below that.

    Attributes:
        size: the entries of a point.
        stretch: about the length of a step that changes the design wholly.
        rows: where each kind of angle is in a point.
        back_off: where that entry is, if there is one. It holds nepers, times `stretch`.
        places: where the entries of each control are.
        grid_steps: `(size,)`, the step of each entry's grid, or 0 where it has none.
        lower, upper: `(size,)`, each entry's bounds.
    """

    def __init__(self, elements: Elements | None, controls: list[Control], amplified: bool = False) -> None:
        self.elements, self.controls, self.amplified = elements, controls, amplified
        self.num_elements = elements.count if elements else 0
        self.stretch = math.sqrt(self.num_elements or _USUAL_ELEMENTS)
        self.size = 0
        steps = elements.grid_steps if elements else {}
        self.rows: dict[Row, slice] = {row: self._add(self.num_elements) for row in steps}
        self.back_off = self._add(int(amplified))
        coordinates = [coordinates_of(control, self.stretch) for control in controls]
        self.places: dict[Coordinates, slice] = {each: self._add(each.size) for each in coordinates}
        self._parts = [self.back_off.start, int(amplified), *(each.size for each in coordinates)]

        self.grid_steps = np.zeros(self.size)
        self.lower, self.upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for row, place in self.rows.items():
            self.grid_steps[place] = steps[row]
            self.lower[place], self.upper[place] = Elements.bounds(row)
        self.lower[self.back_off] = 0
        for each, place in self.places.items():
            self.lower[place], self.upper[place] = each.lower, each.upper

    def _add(self, entries: int) -> slice:
        self.size += entries
        return slice(self.size - entries, self.size)

    def has_grid(self, row: Row) -> bool:
        return row in self.rows and bool(self.grid_steps[self.rows[row]].any())

    def scales(self, points: np.ndarray) -> np.ndarray:
        """How large a step suits each entry of the points, as a share of the usual one."""
        scales = np.ones_like(points)
        for each, place in self.places.items():
            scales[..., place] = each.scales(points[..., place])
        return scales

    def design(self, points: Tensor, given: Design, rough: bool = False) -> Design:
        """What points `(slots, starts, size)` stand for. All that is not chosen is `given`, as `(slots, 1, ...)`.

        A `rough` surface is in single precision, which halves most of the work.
        """
        batch = points.shape[:2]
        angles, back_off, *rest = points.split(self._parts, -1)
        controls = {name: values.expand(*batch, *values.shape[2:]) for name, values in given.controls.items()}
        for coordinates, entries in zip(self.places, rest, strict=True):
            controls[coordinates.control.name] = coordinates.values(entries)
        share = torch.exp(back_off / -self.stretch) if self.amplified else None  # of the full gain's amplitude
        if self.elements is not None:
            return Design(self.elements.surface(angles.float() if rough else angles, share), controls)
        surface = given.surface.expand(*batch, -1, -1)
        return Design(surface if share is None else surface * share[..., None], controls)

    def legal(self, points: np.ndarray, given: Design) -> Design:
        """The design on NumPy for points `(slots, size)` that are on their grids."""
        found = self.design(torch.tensor(points)[:, None], given)
        surface = found.surface[:, 0].numpy()
        controls = {name: values[:, 0].numpy() for name, values in found.controls.items()}
        return Design(self.elements.exact(surface) if self.elements else surface, controls)

    def points(self, design: Design, margin: float = 0.0) -> np.ndarray:
        """`(slots, size)` for a flat batch of designs, or else for the nearest that the elements allow.

        With a `margin`, no power and no share is quite 0.
        """
        surface = design.surface
        points = np.zeros((len(surface), self.size))
        if self.elements and self.amplified:
            longest = np.linalg.norm(surface, axis=1).max(axis=1, keepdims=True)
            share = (longest / _LONGEST_ELEMENT).clip(1e-30, 1)
            points[:, self.back_off] = -self.stretch * np.log(share)
            surface = surface / share[..., None]
        if self.elements:
            points[:, : self.back_off.start] = self.elements.angles(surface)
        for each, place in self.places.items():
            points[:, place] = each.entries(design.controls[each.control.name], margin)
        return points

    def on_grids(self, points: np.ndarray) -> np.ndarray:
        """The nearest legal points."""
        gridded = self.grid_steps > 0
        steps = self.grid_steps[gridded]
        rounded = points.copy()
        rounded[..., gridded] = steps * np.round(points[..., gridded] / steps)
        return rounded
