"""The block updates of WMMSE.

With the receivers and the MSE weights held, minus the weighted MSE is a quadratic in the amplitudes that touches the
weighted sum rate from below. It has the rate's gradient, and the curvature -κ_r in every amplitude that receiver r
hears: its MSE weight times its squared gain. `roots` holds each √κ_r. Each update takes that quadratic to its maximum
over one block.
"""

import math

import numpy as np

from baselines.multi_user.model.network import Signals
from baselines.multi_user.model.sums import CascadeSlot
from starris_env.core.jit import summing_kernel
from starris_env.core.small_matrices import factorise, solve_in_place

_SLOWEST_FADE = 0.7  # of an amplitude in one round, which costs about 1 bit/s/Hz
_NEWTON_STEPS = 3  # for an element's multiplier; the result is normalised anyway


@summing_kernel
def _listeners(ap_to_ap: np.ndarray, sums: np.ndarray, filters: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """`(N, U)`: how each receiver hears the antennas. The curvature in each beam is listeners · listenersᴴ."""
    antennas, users = len(ap_to_ap), roots.size
    down = users - filters.shape[1]
    listeners = np.empty((antennas, users), np.complex128)
    for n in range(antennas):
        for r in range(down):
            listeners[n, r] = sums[r * antennas + n].conjugate() * roots[r]
        for r in range(down, users):
            heard = 0j
            for i in range(antennas):
                heard += ap_to_ap[i, n].conjugate() * filters[i, r - down]
            listeners[n, r] = heard * roots[r]
    return listeners


@summing_kernel
def _slopes_to_targets(listeners: np.ndarray, beams: np.ndarray, targets: np.ndarray) -> float:
    """Turn the beams' slopes, in place, into the right-hand sides of their equations. Returns the squared norm."""
    down, antennas = beams.shape
    size = 0.0
    for k in range(down):
        for n in range(antennas):
            targets[k, n] *= 0.5
        for r in range(listeners.shape[1]):
            heard = 0j
            for n in range(antennas):
                heard += listeners[n, r].conjugate() * beams[k, n]
            for n in range(antennas):
                targets[k, n] += listeners[n, r] * heard
        for n in range(antennas):
            size += targets[k, n].real ** 2 + targets[k, n].imag ** 2
    return size


@summing_kernel
def _solve_beams(listeners: np.ndarray, targets: np.ndarray, ridge: float, first_beam: int, point: np.ndarray) -> None:
    """Write the best beams into `point`. Newton's method on 1/‖W‖ raises `ridge` to the power budget's multiplier."""
    down, antennas = targets.shape
    factor = np.empty((antennas, antennas), np.complex128)
    solved = np.empty((antennas, down), np.complex128)
    twice = np.empty((antennas, down), np.complex128)
    for _ in range(20):
        factorise(listeners, ridge, factor)
        for k in range(down):
            for n in range(antennas):
                solved[n, k] = targets[k, n]
        solve_in_place(factor, solved)
        energy = 0.0
        for k in range(down):
            for n in range(antennas):
                twice[n, k] = solved[n, k]
                at = first_beam + 2 * (k * antennas + n)
                point[at], point[at + 1] = solved[n, k].real, solved[n, k].imag
                energy += point[at] ** 2 + point[at + 1] ** 2
        point[first_beam + 2 * targets.size] = math.sqrt(max(1 - energy, 0.0))
        if energy < 1 + 1e-5:
            break
        solve_in_place(factor, twice)
        bend = 0.0
        for k in range(down):
            for n in range(antennas):
                bend += (solved[n, k].conjugate() * twice[n, k]).real
        ridge += (math.sqrt(energy) - 1) * energy / bend


@summing_kernel
def update_transmitters(
    slot: CascadeSlot, values: Signals, slopes: Signals, filters: np.ndarray, roots: np.ndarray, point: np.ndarray
) -> None:
    """The best precoder and uplink powers. The beams' slopes are used up."""
    sums, users = values.sums, roots.size
    down, antennas = values.beams.shape
    listeners = _listeners(slot.ap_to_ap, sums, filters, roots)
    size = _slopes_to_targets(listeners, values.beams, slopes.beams)
    if size > 1e-200:
        _solve_beams(listeners, slopes.beams, 1e-6 * math.sqrt(size), 4 * slot.paths.shape[2], point)

    for t in range(down, users):
        bend = 1e-200
        for r in range(users):
            if r < down:
                heard = slot.coupling * sums[users * antennas + r * (users - down) + t - down]
            else:
                heard = 0j
                for n in range(antennas):
                    heard += filters[n, r - down].conjugate() * sums[t * antennas + n]
            bend += roots[r] ** 2 * (heard.real**2 + heard.imag**2)
        drive = abs(values.drives[t] + slopes.drives[t] / (2 * bend))
        point[point.size - 1 - users + t] = math.acos(min(drive, 1.0))


@summing_kernel
def keep_alive(before: Signals, floors: np.ndarray, count: int, point: np.ndarray) -> None:
    """Let a user that has a floor fade only gradually. At zero power its slope is zero, and no price revives it."""
    (down, antennas), users = before.beams.shape, floors.size
    for k in range(down):
        beam, old, new = point[4 * count + 2 * k * antennas :], 0.0, 0.0
        for n in range(antennas):
            old += before.beams[k, n].real ** 2 + before.beams[k, n].imag ** 2
            new += beam[2 * n] ** 2 + beam[2 * n + 1] ** 2
        if floors[k] > 0 and new < _SLOWEST_FADE**2 * old:
            for n in range(antennas):
                kept = before.beams[k, n] * _SLOWEST_FADE
                beam[2 * n], beam[2 * n + 1] = kept.real, kept.imag
    for t in range(down, users):
        at, least = point.size - 1 - users + t, _SLOWEST_FADE * abs(before.drives[t])
        if floors[t] > 0 and math.cos(point[at]) < least:
            point[at] = math.acos(least)


@summing_kernel
def fill_rows(
    slot: CascadeSlot, values: Signals, filters: np.ndarray, roots: np.ndarray, rows: np.ndarray, row_sides: np.ndarray
) -> None:
    """What each element adds to each amplitude that the surface carries, times √κ: `rows` `(amplitudes, 2, M)`."""
    paths, users = slot.paths, roots.size
    down, antennas = values.beams.shape
    row = 0
    for r in range(users):
        for t in range(0 if r < down else down, users):
            for m in range(paths.shape[2]):
                rows[row, 0, m] = rows[row, 1, m] = 0.0
            for n in range(1 if r < down <= t else antennas):
                if t < down:
                    d, gain = r * antennas + n, values.beams[t, n]
                elif r < down:
                    d = users * antennas + r * (users - down) + t - down
                    gain = complex(slot.coupling * values.drives[t])
                else:
                    d, gain = t * antennas + n, filters[n, r - down].conjugate() * values.drives[t]
                a, b = gain.real * roots[r], gain.imag * roots[r]
                row_sides[row] = slot.sides[d]
                for m in range(paths.shape[2]):
                    rows[row, 0, m] += paths[d, 0, m] * a - paths[d, 1, m] * b
                for m in range(paths.shape[2]):
                    rows[row, 1, m] += paths[d, 0, m] * b + paths[d, 1, m] * a
            row += 1


@summing_kernel
def update_elements(
    rows: np.ndarray, row_sides: np.ndarray, pull: np.ndarray, switching: bool, moved: np.ndarray, point: np.ndarray
) -> None:
    """Give each element in turn its best coefficients. `pull` is the gradient, and `moved` scratch for each row."""
    count = rows.shape[2]
    for row in range(moved.size):
        moved[row] = 0j
    for m in range(count):
        reflect, transmit = complex(point[m], point[count + m]), complex(point[2 * count + m], point[3 * count + m])
        a, b = 0.5 * complex(pull[m], pull[count + m]), 0.5 * complex(pull[2 * count + m], pull[3 * count + m])
        p, q = 0.0, 0.0
        for row in range(moved.size):
            entry = complex(rows[row, 0, m], rows[row, 1, m])
            if row_sides[row]:
                b, q = b - entry.conjugate() * moved[row], q + entry.real**2 + entry.imag**2
            else:
                a, p = a - entry.conjugate() * moved[row], p + entry.real**2 + entry.imag**2
        # Maximise 2 Re(a* x) - p |x|² + 2 Re(b* y) - q |y|² over |x|² + |y|² = 1.
        a, b = a + p * reflect, b + q * transmit
        size_a, size_b = math.sqrt(a.real**2 + a.imag**2), math.sqrt(b.real**2 + b.imag**2)
        if switching:
            x = 1.0 if 2 * size_a - p >= 2 * size_b - q else 0.0
            y = 1 - x
        else:
            shift, least = max(size_a - p, size_b - q), 1e-12 * (p + q) + 1e-100
            for _ in range(_NEWTON_STEPS):
                over_a, over_b = 1 / (p + shift + least), 1 / (q + shift + least)
                x, y = size_a * over_a, size_b * over_b
                energy = x * x + y * y
                if energy < 1.0001:
                    break
                shift += (math.sqrt(energy) - 1) * energy / (x * x * over_a + y * y * over_b)
            if energy > 1:
                x, y = x / math.sqrt(energy), y / math.sqrt(energy)
            else:  # the side that bends less takes the energy that nobody wants
                x, y = (math.sqrt(1 - y * y), y) if p <= q else (x, math.sqrt(1 - x * x))
        a = a * (x / size_a) if size_a > 1e-140 else complex(x)
        b = b * (y / size_b) if size_b > 1e-140 else complex(y)
        point[m], point[count + m], point[2 * count + m], point[3 * count + m] = a.real, a.imag, b.real, b.imag
        for row in range(moved.size):
            moved[row] += complex(rows[row, 0, m], rows[row, 1, m]) * (b - transmit if row_sides[row] else a - reflect)
