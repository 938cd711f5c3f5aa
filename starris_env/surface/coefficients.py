"""The surface's setting, as solvers and users see it."""

import cmath
import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from starris_env.core.checks import per_element, per_slot

FULL_DUPLEX = -1.0  # the kernels' `share` for a slot that is not divided in time

# The fitted element of Abeywickrama et al., arXiv:1907.06002.
MIN_AMPLITUDE = 0.2
STEEPNESS = 1.6
PHASE_OFFSET_RAD = 0.43 * cmath.pi


@dataclass(init=False, eq=False)
class Coefficients:
    """The surface's setting for one slot, or a batch along leading axes.

    Attributes:
        reflect, transmit: `(..., M)` complex.
        downlink_share: `None` in full duplex. Under time switching, the `(...)` share of the slot in which the
            surface reflects; it transmits for the rest.
    """

    reflect: np.ndarray
    transmit: np.ndarray
    downlink_share: np.ndarray | None

    def __init__(self, reflect: ArrayLike, transmit: ArrayLike, downlink_share: ArrayLike | None = None) -> None:
        self.reflect, self.transmit = per_element(reflect=reflect, transmit=transmit)
        self.downlink_share = None
        if downlink_share is not None:
            self.downlink_share = per_slot("downlink_share", downlink_share, float, self.reflect.shape[:-1])
            if ((self.downlink_share < 0) | (self.downlink_share > 1)).any():
                raise ValueError(f"downlink_share is {downlink_share}, expected a share from 0 to 1")

    def leading_axes(self, num_elements: int, *others: tuple[int, ...]) -> tuple[int, ...]:
        """The leading axes that these coefficients share with channels of this size, and with whatever else."""
        *own, count = self.reflect.shape
        if count == num_elements:
            with contextlib.suppress(ValueError):
                return np.broadcast_shapes(tuple(own), *others)
        more = f"; the precoder's and the powers' leading axes are {others[1:]}" * any(others[1:])
        expected = (*others[0], num_elements)
        raise ValueError(f"coefficients have shape {self.reflect.shape}, expected {expected} like the channels{more}")


def as_surface(coefficients: Coefficients) -> np.ndarray:
    """`(..., M, 2)` reflect and transmit, as the kernels take them."""
    surface = np.empty((*coefficients.reflect.shape, 2), complex)
    surface[..., 0], surface[..., 1] = coefficients.reflect, coefficients.transmit
    return surface


def refuse_transmission(transmit: np.ndarray) -> None:
    """For a surface that only reflects. What rounding leaves of a zero passes."""
    largest = np.abs(transmit).max(initial=0)
    if largest > 1e-9:
        raise ValueError(
            f"transmit has a coefficient of size {largest:.3g}, expected zeros, as protocol='reflect' only reflects: "
            "pass Coefficients(reflect, 0 * reflect), or use protocol 'es' or 'ms'"
        )


def lossy_amplitude(sine: Any) -> Any:
    """The amplitude of a lossy element, from the sine of its phase less the offset."""
    return (1 - MIN_AMPLITUDE) * ((sine + 1) / 2).clip(1e-9, None) ** STEEPNESS + MIN_AMPLITUDE


def attenuated(surface: Any) -> Any:
    """What lossy elements radiate, on NumPy and torch alike. `hardware.attenuate` is the compiled form."""
    turned = surface * cmath.rect(1, -PHASE_OFFSET_RAD)
    return surface * lossy_amplitude(turned.imag * ((turned * turned.conj()).real + 1e-20) ** -0.5)
