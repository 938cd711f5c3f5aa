"""The effective channels as linear sums over the elements, laid out for SIMD.

The rates see the surface only through h `(K, N)`, g `(L, N)` and the leaks `(K, L)`. Flattened in that order they are
the *sums*: sum d is offset d plus Σ_m path_dm θ_m, with θ the coefficients of that sum's side.
"""

from typing import NamedTuple

import numpy as np

from baselines.multi_user.model.points import Layout
from starris_env import MultiUserChannels
from starris_env.core.jit import kernel, summing_kernel

TRIFLING_LEAK = 0.3  # amplitude, over the noise's


class CascadeSlot(NamedTuple):
    """One slot of a `Cascade`."""

    paths: np.ndarray
    offsets: np.ndarray
    sides: np.ndarray
    ap_to_ap: np.ndarray
    coupling: float  # scales the leaks between users: 1 is the truth, and less is an easier problem


class Cascade(NamedTuple):
    """A flat batch of slots as linear sums."""

    paths: np.ndarray  # (slots, sums, 2, M): real and imaginary parts
    offsets: np.ndarray  # (slots, sums): the direct paths
    sides: np.ndarray  # (sums,)
    ap_to_ap: np.ndarray  # (slots, N, N)
    leak_sizes: np.ndarray  # (slots,): about the largest leak amplitude that a random surface gives
    num_downlink: int
    num_uplink: int

    @property
    def layout(self) -> Layout:
        return Layout(self.paths.shape[3], self.ap_to_ap.shape[1], self.num_downlink, self.num_uplink)

    def select(self, slots: np.ndarray) -> "Cascade":
        return self._replace(
            paths=self.paths[slots],
            offsets=self.offsets[slots],
            ap_to_ap=self.ap_to_ap[slots],
            leak_sizes=self.leak_sizes[slots],
        )

    def of_users(self, kept: np.ndarray) -> "Cascade":
        """The link of the users that are true in `kept` `(K + L,)`."""
        down, up = np.split(kept, [self.num_downlink])
        rows = np.flatnonzero([*kept.repeat(self.layout.antennas), *np.outer(down, up).ravel()])
        paths = self.paths.take(rows, 1)
        offsets = self.offsets.take(rows, 1)
        num_downlink, num_uplink = int(down.sum()), int(up.sum())
        leak_sizes = _leak_sizes(paths, offsets, num_downlink * num_uplink)
        return Cascade(paths, offsets, self.sides[rows], self.ap_to_ap, leak_sizes, num_downlink, num_uplink)

    def without_surface(self) -> "Cascade":
        """The direct paths, as a surface of no elements."""
        paths = self.paths[..., :0].copy()
        return self._replace(
            paths=paths, leak_sizes=_leak_sizes(paths, self.offsets, self.num_downlink * self.num_uplink)
        )

    def divided_in_time(self) -> "Cascade":
        """Half duplex: nothing crosses between the directions, and each has its own copy of the M elements."""
        paths, offsets = np.concatenate([self.paths, self.paths], axis=-1), self.offsets.copy()
        first_leak = (self.num_downlink + self.num_uplink) * self.layout.antennas
        paths[:, first_leak:] = offsets[:, first_leak:] = 0
        return self._replace(
            paths=paths,
            offsets=offsets,
            ap_to_ap=np.zeros_like(self.ap_to_ap),
            leak_sizes=np.zeros_like(self.leak_sizes),
        )


@kernel
def _fill_paths(
    users: np.ndarray, ends: np.ndarray, direct: np.ndarray, first: int, paths: np.ndarray, offsets: np.ndarray
) -> None:
    """From row `first` on, the products of each of `users` `(slots, ·, M)` with each of `ends` `(slots, M, ·)`."""
    for i in range(users.shape[0]):
        for k in range(users.shape[1]):
            for n in range(ends.shape[2]):
                d = first + k * ends.shape[2] + n
                row, offsets[i, d] = paths[i, d], direct[i, k, n]
                for m in range(users.shape[2]):
                    product = users[i, k, m] * ends[i, m, n]
                    row[0, m], row[1, m] = product.real, product.imag


@summing_kernel
def _leak_sizes(paths: np.ndarray, offsets: np.ndarray, leaks: int) -> np.ndarray:
    sizes = np.empty(paths.shape[0])
    for i in range(sizes.size):
        largest = 0.0
        for d in range(paths.shape[1] - leaks, paths.shape[1]):
            energy = offsets[i, d].real ** 2 + offsets[i, d].imag ** 2
            for m in range(paths.shape[3]):
                energy += (paths[i, d, 0, m] ** 2 + paths[i, d, 1, m] ** 2) / 2
            largest = max(largest, energy)
        sizes[i] = np.sqrt(largest)
    return sizes


@kernel
def _sums_of(
    ap_to_surface: np.ndarray,
    surface_to_ap: np.ndarray,
    surface_to_users: np.ndarray,
    users_to_surface: np.ndarray,
    ap_to_users: np.ndarray,
    users_to_ap: np.ndarray,
    user_to_user: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The paths, offsets, sides and leak sizes of a `Cascade`. `down` and `up` are the users' sides."""
    slots, count, antennas = ap_to_surface.shape
    first_uplink = down.size * antennas
    first_leak = first_uplink + up.size * antennas
    leaks = down.size * up.size
    paths = np.empty((slots, first_leak + leaks, 2, count))
    offsets = np.empty((slots, first_leak + leaks), np.complex128)
    _fill_paths(surface_to_users, ap_to_surface, ap_to_users, 0, paths, offsets)
    _fill_paths(users_to_surface, surface_to_ap, users_to_ap, first_uplink, paths, offsets)
    _fill_paths(surface_to_users, users_to_surface.transpose(0, 2, 1), user_to_user, first_leak, paths, offsets)

    sides = np.empty(first_leak + leaks, np.int64)
    for d in range(first_leak):
        sides[d] = down[d // antennas] if d < first_uplink else up[d // antennas - down.size]
    for d in range(leaks):
        sides[first_leak + d] = down[d // up.size] ^ up[d % up.size]
    return paths, offsets, sides, _leak_sizes(paths, offsets, leaks)


def make_cascade(channels: MultiUserChannels) -> Cascade:
    """The sums of a flat batch."""
    down, up = channels.downlink_sides, channels.uplink_sides
    paths, offsets, sides, leak_sizes = _sums_of(
        channels.ap_to_surface,
        channels.surface_to_ap,
        channels.surface_to_users,
        channels.users_to_surface,
        channels.ap_to_users,
        channels.users_to_ap,
        channels.user_to_user,
        down,
        up,
    )
    return Cascade(paths, offsets, sides, channels.ap_to_ap, leak_sizes, down.size, up.size)


@summing_kernel
def take_slot(cascade: Cascade, index: int, leak_exposure: float) -> CascadeSlot:
    """A slot whose leaks are scaled down to a trifle at an exposure of 0, and are the true ones at 1."""
    coupling = min(TRIFLING_LEAK / cascade.leak_sizes[index], 1.0) ** (1 - leak_exposure)
    return CascadeSlot(cascade.paths[index], cascade.offsets[index], cascade.sides, cascade.ap_to_ap[index], coupling)


@summing_kernel
def fill_sums(slot: CascadeSlot, point: np.ndarray, sums: np.ndarray) -> None:
    """The sums for the surface at the head of `point`."""
    paths, offsets, sides = slot.paths, slot.offsets, slot.sides
    count = np.uint64(paths.shape[2])  # unsigned indices need no check for wrapping, which would stop SIMD
    for d in range(sums.size):
        first = np.uint64(2 * sides[d]) * count
        real, imag = 0.0, 0.0
        for m in range(count):
            a, b = point[first + m], point[first + count + m]
            real += paths[d, 0, m] * a - paths[d, 1, m] * b
            imag += paths[d, 0, m] * b + paths[d, 1, m] * a
        sums[d] = offsets[d] + complex(real, imag)


@summing_kernel
def fill_surface_gradient(slot: CascadeSlot, slopes: np.ndarray, gradient: np.ndarray) -> None:
    """The adjoint of `fill_sums`: from the `slopes` ∂/∂Re + j ∂/∂Im in the sums to the head of `gradient`."""
    paths, sides = slot.paths, slot.sides
    count = np.uint64(paths.shape[2])
    for m in range(4 * paths.shape[2]):
        gradient[m] = 0.0
    for d in range(slopes.size):
        first, a, b = np.uint64(2 * sides[d]) * count, slopes[d].real, slopes[d].imag
        if a != 0 or b != 0:
            for m in range(count):
                gradient[first + m] += paths[d, 0, m] * a + paths[d, 1, m] * b
            for m in range(count):
                gradient[first + count + m] += paths[d, 0, m] * b - paths[d, 1, m] * a
