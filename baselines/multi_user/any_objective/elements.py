"""A surface as angles.

An element is (cos a · e^jφ, sin a · e^jψ), with the split a of either sign. Coupled phases are then just ψ = φ + π/2, a
mode is a multiple of π/2 for a, and few bits are a grid for the phases. An active element has one more angle, whose
cosine sets its length.
"""

import dataclasses
import functools
import math
from typing import Literal, Self

import numpy as np
import torch
from torch import Tensor

from starris_env.link.settings import LinkSettings

Row = Literal["split", "reflect", "transmit", "length"]  # one kind of angle, of which each element has one

_FULL_LENGTH = 0.3  # the angle at which an active element has the length 1. Its cosine still has a slope there


@dataclasses.dataclass(frozen=True)
class Elements:
    """What the elements of a surface can do.

    Attributes:
        count: M.
        split: how the energy is divided between the sides. It is chosen "freely", or chosen as one of two "modes", or
            "given" by `reflecting`. With "none", both sides have full amplitude, as they take turns in time.
        transmit_phase: it is the element's "own" choice, a "quarter turn" from the reflection's, or the "same".
        phase_step: of the phases' grid, in radians; 0 where they have none.
        active: whether an element's length can be chosen.
        reflecting: `(M,)`, which elements reflect where the split is given. The others transmit.
    """

    count: int
    split: Literal["freely", "modes", "given", "none"]
    transmit_phase: Literal["own", "quarter turn", "same"]
    phase_step: float
    active: bool
    reflecting: np.ndarray | None = None

    @classmethod
    def of(cls, config: LinkSettings, reflecting: np.ndarray | None = None) -> Self:
        """The elements of a link, perhaps with each one's mode given."""
        phase_step = 2 * math.pi / 2**config.phase_bits if config.phase_bits else 0.0
        made = functools.partial(cls, config.num_elements, phase_step=phase_step, active=config.amplifier is not None)
        if config.only_reflects:
            reflecting = np.ones(config.num_elements, bool)
        if reflecting is not None:
            return made(split="given", transmit_phase="same", reflecting=reflecting)
        if config.protocol == "ts":
            return made(split="none", transmit_phase="own")
        if config.protocol == "ms":
            return made(split="modes", transmit_phase="own")
        return made(split="freely", transmit_phase="quarter turn" if config.coupling_binds else "own")

    def without_grids(self) -> Self:
        """Elements that may also take any setting between these ones'."""
        return dataclasses.replace(self, phase_step=0.0, split="freely" if self.split == "modes" else self.split)

    @functools.cached_property
    def grid_steps(self) -> dict[Row, float]:
        """The rows that are chosen, in their order in a point, each with its grid's step or else 0."""
        steps: dict[Row, float] = {}
        if self.split == "freely":
            steps["split"] = 0.0
        elif self.split == "modes":
            steps["split"] = math.pi / 2
        steps["reflect"] = self.phase_step
        if self.transmit_phase == "own":
            steps["transmit"] = self.phase_step
        if self.active:
            steps["length"] = 0.0
        return steps

    @staticmethod
    def bounds(row: Row) -> tuple[float, float]:
        return (_FULL_LENGTH, math.pi - _FULL_LENGTH) if row == "length" else (-math.inf, math.inf)

    def _by_row(self, entries: Tensor) -> dict[Row, Tensor]:
        return dict(zip(self.grid_steps, entries.split(self.count, -1), strict=True))

    def _amplitudes(
        self, cosines: dict[Row, Tensor], sines: dict[Row, Tensor], share: Tensor | None
    ) -> list[Tensor | float]:
        """Of the reflection and of the transmission."""
        amplitudes: list[Tensor | float]
        if self.reflecting is not None:
            modes = np.array([self.reflecting, ~self.reflecting])
            amplitudes = list(torch.tensor(modes, dtype=cosines["reflect"].dtype))
        elif self.split == "none":
            amplitudes = [1.0, 1.0]
        else:
            amplitudes = [cosines["split"], sines["split"]]
        if share is not None:
            lengths = cosines["length"] * (share / math.cos(_FULL_LENGTH)).to(cosines["length"].dtype)
            amplitudes = [each * lengths for each in amplitudes]
        return amplitudes

    def surface(self, angles: Tensor, share: Tensor | None) -> Tensor:
        """`(..., 2, M)` for the rows of angles side by side. Active elements are scaled by `share` `(..., 1)`."""
        cosines = self._by_row(torch.cos(angles))
        sines = self._by_row(torch.sin(angles))
        real, imag = cosines["reflect"], sines["reflect"]
        if self.transmit_phase == "own":
            transmit_real, transmit_imag = cosines["transmit"], sines["transmit"]
        elif self.transmit_phase == "quarter turn":
            transmit_real, transmit_imag = -imag, real
        else:
            transmit_real, transmit_imag = real, imag
        reflected, transmitted = self._amplitudes(cosines, sines, share)
        reflect = torch.complex(reflected * real, reflected * imag)
        transmit = torch.complex(transmitted * transmit_real, transmitted * transmit_imag)
        return torch.stack([reflect, transmit], -2)

    def exact(self, surface: np.ndarray) -> np.ndarray:
        """A surface without what a mode leaves on its other side, as cos(π/2) is not quite 0."""
        if self.split != "modes":
            return surface
        amplitudes = np.abs(surface)
        return np.where(amplitudes < 1e-12 * amplitudes.max(axis=-2, keepdims=True), 0, surface)

    def angles(self, surface: np.ndarray) -> np.ndarray:
        """The inverse of `surface` for `(slots, 2, M)`, but off the grids."""
        reflect, transmit = surface.swapaxes(0, 1)
        amplitudes = np.abs(surface)
        reflected, transmitted = amplitudes.swapaxes(0, 1)
        angles = {
            "split": np.arctan2(transmitted, reflected),
            "reflect": np.angle(reflect),
            "transmit": np.angle(transmit),
            "length": np.arccos(np.linalg.norm(amplitudes, axis=1).clip(0, 1) * math.cos(_FULL_LENGTH)),
        }
        if self.transmit_phase == "quarter turn":
            sign = np.where((transmit * reflect.conj()).imag < 0, -1, 1)
            angles["reflect"] = np.angle(reflected * reflect - 1j * sign * transmitted * transmit)
            angles["split"] = sign * angles["split"]
        if self.reflecting is not None:
            angles["reflect"] = np.angle(np.where(self.reflecting, reflect, transmit))
        return np.hstack([angles[row] for row in self.grid_steps])
