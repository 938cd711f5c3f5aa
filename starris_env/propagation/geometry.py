"""The surface's planar array, and users who walk.

The surface is at the origin in the plane x = 0 and reflects into x > 0. Its elements are half a wavelength apart,
in rows along y, and are numbered row by row.
"""

import math

import numpy as np

LIGHT_SPEED_MPS = 299_792_458.0
CLEARANCE_M = 1.0  # that a user keeps from the surface's plane and from the access point


def array_columns(num_elements: int, columns: int | None) -> int:
    """Elements in a row: `columns`, or the squarest fit."""
    rows = max(r for r in range(1, math.isqrt(num_elements) + 1) if num_elements % r == 0)
    return columns or num_elements // rows


def doppler_spread_hz(speed_mps: float, carrier_hz: float, at_rest_hz: float) -> float:
    """The Doppler spread of a link one end of which has this speed."""
    return speed_mps * carrier_hz / LIGHT_SPEED_MPS if speed_mps else at_rest_hz


def bounce(unfolded_m: np.ndarray, half_side_m: float) -> np.ndarray:
    """Where a straight walk ends up, from the centre of a square whose sides turn it back."""
    return np.abs((unfolded_m - half_side_m) % (4 * half_side_m) - 2 * half_side_m) - half_side_m
