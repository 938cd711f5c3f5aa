"""Designs for real elements that need no search: rounding, and the strongest sum of one link's paths."""

import functools

import numpy as np
from scipy.spatial import ConvexHull

from starris_env.core import checks
from starris_env.link.settings import LinkSettings
from starris_env.surface.coefficients import attenuated
from starris_env.surface.hardware import snap_phases

_FINEST_BITS = 8  # finer and continuous phases are chosen from this grid


def check_hardware(hardware: str) -> str:
    """A method's option: it plans for real elements, or rounds its design for ideal ones."""
    return checks.one_of("planned", "rounded")("hardware", hardware)


def rounded(surface: np.ndarray, config: LinkSettings, protocol: str) -> np.ndarray:
    """What the env's elements make of an ideal surface `(slots, 2, M)`."""
    if not config.real_hardware:
        return surface
    snapped = np.array(surface.mT, order="C")
    snap_phases(snapped, config.phase_bits or 0, config.coupled_phases and protocol == "es")
    return snapped.mT


@functools.cache
def _corners(bits: int, lossy: bool) -> tuple[np.ndarray, np.ndarray]:
    """The phasors whose radiated values are corners of their convex hull, anticlockwise; and those values."""
    phasors = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    radiated = attenuated(phasors) if lossy else phasors
    corners = ConvexHull(np.c_[radiated.real, radiated.imag]).vertices if bits > 1 else np.arange(2)
    return phasors[corners], radiated[corners]


def strongest_sum(direct: complex, paths: np.ndarray, config: LinkSettings) -> tuple[np.ndarray, float]:
    """The phasors `(M,)` to command for the largest |direct + Σ path · radiated|, and that amplitude.

    All such sums lie in a polygon, and the largest is one of its corners. The polygon's edges are those of each
    element's own, in the order of their directions. So one walk around it finds the optimum.
    """
    phasors, corners = _corners(min(config.phase_bits or _FINEST_BITS, _FINEST_BITS), config.lossy_amplitude)
    edges = paths[:, None] * (np.roll(corners, -1) - corners)
    directions = np.angle(edges)
    first = directions.argmin(axis=1)
    order = directions.argsort(axis=None)
    sums = direct + paths @ corners[first] + edges.ravel()[order].cumsum()
    best = np.abs(sums).argmax()
    steps = np.bincount(order[: best + 1] // len(corners), minlength=len(paths))
    return phasors[(first + steps) % len(corners)], float(abs(sums[best]))
