"""A design as one real vector, a *point*, which is legal whenever its spheres have radius 1.

| entries | |
|---|---|
| 4M | Re and Im of the reflection, then of the transmission; each element's four lie on a sphere |
| 2KN + 1 | the beams, Re and Im in turn, and the root of the power that is left unused: one sphere |
| K + L | an angle for each user, whose cos² is an uplink user's power; unused on the downlink |
| 1 | an angle whose sin² is the downlink's share of a half-duplex slot |
"""

import math
from typing import NamedTuple

import numpy as np

from starris_env.core.jit import summing_kernel
from starris_env.problem.physics import Design

_NUDGE = 0.05  # full power is a stationary point, which an ascent could not leave


class Layout(NamedTuple):
    """The sizes M, N, K and L that fix where things are in a point."""

    elements: int
    antennas: int
    downlink: int
    uplink: int

    @property
    def size(self) -> int:
        return 4 * self.elements + 2 * self.downlink * self.antennas + self.downlink + self.uplink + 2

    def random_points(self, number: int, generator: np.random.Generator) -> np.ndarray:
        """Points `(number, ·)` with random surfaces and beams, nearly at full power, not yet normalised."""
        beams = 2 * self.downlink * self.antennas
        drawn = generator.standard_normal((number, 4 * self.elements + beams))
        drawn[:, 4 * self.elements :] /= math.sqrt(max(beams, 1))
        rest = [_NUDGE] * (1 + self.downlink + self.uplink) + [math.pi / 4]
        return np.concatenate([drawn, np.tile(rest, (number, 1))], axis=1)

    def widened(self, points: np.ndarray, kept: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Points `(slots, ·)` of the `kept` users as points of all. The others get `amplitudes` `(slots, K + L)`."""
        head = np.repeat([True, *kept[: self.downlink]], [4 * self.elements, *[2 * self.antennas] * self.downlink])
        beams = (amplitudes[:, : self.downlink] / math.sqrt(2 * self.antennas)).repeat(2 * self.antennas, axis=1)
        ones = np.ones((len(points), 1))
        wide = np.hstack([ones.repeat(4 * self.elements, 1), beams, ones, np.arccos(amplitudes), ones])
        wide[:, [*head, True, *kept, True]] = points
        return wide

    def surfaces(self, points: np.ndarray) -> np.ndarray:
        """A view `(..., side, Re or Im, M)`."""
        return points[..., : 4 * self.elements].reshape(*points.shape[:-1], 2, 2, self.elements)

    def designs(self, points: np.ndarray, joint: bool = True, half_duplex: bool = False) -> Design:
        """What the points `(slots, ·)` stand for. In half duplex each side has its own copy of the elements."""
        first, end, count = 4 * self.elements, self.size - 1 - self.uplink, self.elements // 2
        surface = np.ascontiguousarray(self.surfaces(points).swapaxes(2, 3)).view(complex)[..., 0]
        controls = {}
        if half_duplex:
            surface = np.stack([surface[:, 0, :count], surface[:, 1, count:]], axis=1)
            controls["downlink_share"] = np.sin(points[:, -1]) ** 2
        if joint:
            beams = points[:, first : first + 2 * self.downlink * self.antennas].copy().view(complex)
            controls["precoder"] = beams.reshape(len(points), self.downlink, self.antennas).swapaxes(1, 2)
            controls["uplink_powers"] = np.cos(points[:, end:-1]) ** 2
        return Design(surface, controls)


@summing_kernel
def store_beams(beams: np.ndarray, count: int, point: np.ndarray) -> None:
    """Write `beams` `(K, N)` into a point of `count` elements, with a little power left unused."""
    for k in range(beams.shape[0]):
        for n in range(beams.shape[1]):
            at = 4 * count + 2 * (k * beams.shape[1] + n)
            point[at], point[at + 1] = beams[k, n].real, beams[k, n].imag
    point[4 * count + 2 * beams.size] = _NUDGE


@summing_kernel
def fill_free(point: np.ndarray, count: int, fixed_modes: bool, free: np.ndarray) -> None:
    """1 for each entry that may move. With `fixed_modes`, 0 on the side that each element favours less."""
    for i in range(free.size):
        free[i] = 1.0
    if not fixed_modes:
        return
    for m in range(count):
        reflects = point[m] ** 2 + point[count + m] ** 2 >= point[2 * count + m] ** 2 + point[3 * count + m] ** 2
        closed = 2 * count + m if reflects else m
        free[closed] = free[closed + count] = 0.0


@summing_kernel
def normalise(point: np.ndarray, count: int, users: int) -> None:
    """Scale each sphere of a point of `count` elements to radius 1."""
    a, b, c, d = point[:count], point[count : 2 * count], point[2 * count : 3 * count], point[3 * count : 4 * count]
    for m in range(count):
        p, q, r, s = a[m], b[m], c[m], d[m]
        p = p if q * q + r * r + s * s + p * p > 1e-290 else 1.0
        scale = 1 / math.sqrt(p * p + q * q + r * r + s * s)
        a[m], b[m], c[m], d[m] = p * scale, q * scale, r * scale, s * scale
    beams, energy = point[4 * count : point.size - 1 - users], 0.0
    for i in range(beams.size):
        energy += beams[i] * beams[i]
    scale = 1 / math.sqrt(energy)
    for i in range(beams.size):
        beams[i] *= scale


@summing_kernel
def make_tangent(point: np.ndarray, count: int, users: int, vector: np.ndarray) -> None:
    """Take from `vector` what points off the spheres at `point`."""
    a, b, c, d = point[:count], point[count : 2 * count], point[2 * count : 3 * count], point[3 * count : 4 * count]
    e, f, g, h = vector[:count], vector[count : 2 * count], vector[2 * count : 3 * count], vector[3 * count : 4 * count]
    for m in range(count):
        p, q, r, s = a[m], b[m], c[m], d[m]
        radial = p * e[m] + q * f[m] + r * g[m] + s * h[m]
        e[m], f[m], g[m], h[m] = e[m] - radial * p, f[m] - radial * q, g[m] - radial * r, h[m] - radial * s
    beams, moves = point[4 * count : point.size - 1 - users], vector[4 * count :]
    radial = 0.0
    for i in range(beams.size):
        radial += beams[i] * moves[i]
    for i in range(beams.size):
        moves[i] -= radial * beams[i]
