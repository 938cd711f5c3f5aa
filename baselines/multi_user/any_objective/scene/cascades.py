"""The effective channels for many surfaces at once, quickly and in no more memory than the hops take.

They are affine in the surface. So on a small link they are one matrix product for all the starts of a slot. That matrix
has a row for each pair of a downlink and an uplink user, so a large link multiplies its hops side by side instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from starris_env import MultiUserChannels
from starris_env.core.arrays import Array
from starris_env.link.slots import Slots
from starris_env.problem.physics import Effective

Through = Callable[[Any, Tensor], Effective]  # from the hops and surfaces

_LARGEST_MATRIX = 8  # times the numbers of the hops


def _behind(hops: MultiUserChannels, sides: np.ndarray) -> Array:
    """`(users, M)`: whether a user is on an element's transmission side."""
    by_surface = sides.reshape(len(sides), -1) == 1
    return hops.xp.asarray(np.repeat(by_surface, hops.num_elements // by_surface.shape[1], axis=1))


def _chosen(transmits: Array, values: Array) -> Array:
    """`(..., users, M)`: of `values` `(..., 2, M)` the transmission where it `transmits`, and else the reflection."""
    return values[..., :1, :] * ~transmits + values[..., 1:, :] * transmits


def crossed(hops: MultiUserChannels, values: Array, to_users: Array, from_users: Array) -> Array:
    """`(..., K, L)`: the sums over the elements of `to_users` `(..., K, M)` · `values` · `from_users` `(..., L, M)`.

    Of `values` `(..., 2, M)`, a pair of users gets the reflection where they share a side, and else the transmission.
    """
    hears_behind, sends_behind = _behind(hops, hops.downlink_sides), _behind(hops, hops.uplink_sides)
    to_front = _chosen(sends_behind, values) * from_users
    to_back = _chosen(~sends_behind, values) * from_users
    return (to_users * ~hears_behind) @ to_front.mT + (to_users * hears_behind) @ to_back.mT


def effective_by_sides(hops: Any, surface: Array) -> Effective:
    """`hops.effective`, without its array over all pairs of users and all elements."""
    if not isinstance(hops, MultiUserChannels) or not (len(hops.downlink_sides) and len(hops.uplink_sides)):
        return hops.effective(surface)
    downlink = hops.ap_to_users + (hops.facing_downlink(surface) * hops.surface_to_users) @ hops.ap_to_surface
    facing_uplink = _chosen(_behind(hops, hops.uplink_sides), surface)
    uplink = hops.users_to_ap + (facing_uplink * hops.users_to_surface) @ hops.surface_to_ap
    leaks = hops.user_to_user + crossed(hops, surface, hops.surface_to_users, hops.users_to_surface)
    return Effective(downlink, uplink, leaks, hops.ap_to_ap)


def _through_surface(channels: Effective) -> list[Tensor]:
    return [channels.downlink, channels.uplink, channels.leaks]


def _sums(channels: Effective) -> Tensor:
    """`(slots, starts, sums)`: every number that the surface changes."""
    return torch.cat([each.flatten(2) for each in _through_surface(channels)], -1)


def _jacobian(hops: Slots, zero: Tensor) -> Tensor:
    """`(slots, sums, 2M)`."""
    surface = zero.clone().requires_grad_()
    sums = _sums(effective_by_sides(hops, surface)).real.sum((0, 1))
    rows = [torch.autograd.grad(each, surface, retain_graph=True)[0] for each in sums]
    return torch.cat(rows, 1).conj().flatten(2).resolve_conj()


def _in_real_numbers(jacobian: Tensor) -> Tensor:
    """`(slots, 4M, 2 · sums)`, which takes pairs of Re and Im to such pairs. That is quicker than a complex product."""
    of_real, of_imag = torch.view_as_real(jacobian), torch.view_as_real(1j * jacobian)
    blocks = torch.stack([of_real, of_imag], 3).permute(0, 1, 4, 2, 3)
    slots, sums, _ = jacobian.shape
    return blocks.reshape(slots, 2 * sums, -1).mT


class _Cascades:
    """The one matrix product. The `direct` channels are those under the `zero` surface."""

    def __init__(self, hops: Slots, zero: Tensor, direct: Effective) -> None:
        self._direct = direct
        offsets = _sums(self._direct)
        paths = _in_real_numbers(_jacobian(hops, zero))
        self._paths = {torch.complex128: paths, torch.complex64: paths.float()}
        self._offsets = torch.view_as_real(offsets).flatten(2)
        self._shapes = [each.shape[2:] for each in _through_surface(self._direct)]

    def __call__(self, hops: Slots, surface: Tensor) -> Effective:
        pairs = self._offsets + torch.bmm(torch.view_as_real(surface).flatten(2), self._paths[surface.dtype])
        sums = torch.view_as_complex(pairs.unflatten(2, (-1, 2)))
        parts = sums.split([shape.numel() for shape in self._shapes], -1)
        downlink, uplink, leaks = (
            part.reshape(*sums.shape[:2], *shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        return Effective(downlink, uplink, leaks, self._direct.echo)


def stand_in_for_effective(hops: Slots, is_mapped: bool) -> Through:
    """For hops `(slots, 1, ...)` in torch. Those that a user's function maps change with the controls."""
    if is_mapped:
        return effective_by_sides
    zero = torch.zeros(hops.shape[0], 1, 2, hops.num_elements, dtype=torch.complex128)
    direct = effective_by_sides(hops, zero)
    matrix = _sums(direct).numel() * hops.num_elements
    if matrix > _LARGEST_MATRIX * sum(array.numel() for array in hops.arrays()):
        return effective_by_sides
    return _Cascades(hops, zero, direct)
