"""The effective channels as one matrix product for all the starts of a slot, as they are affine in the surface."""

import torch
from torch import Tensor

from starris_env.link.slots import Slots
from starris_env.problem.physics import Effective


def _through_surface(channels: Effective) -> list[Tensor]:
    return [channels.downlink, channels.uplink, channels.leaks]


def _sums(channels: Effective) -> Tensor:
    """`(slots, starts, sums)`: every number that the surface changes."""
    return torch.cat([each.flatten(2) for each in _through_surface(channels)], -1)


def _jacobian(hops: Slots, zero: Tensor, count: int) -> Tensor:
    """`(slots, sums, 2M)`, found from one copy of the surface for each of the `count` sums."""
    copies = zero.repeat(1, count, 1, 1).requires_grad_()
    own_sums = _sums(hops.effective(copies)).diagonal(0, 1, 2)
    (slopes,) = torch.autograd.grad(own_sums.real.sum(), copies)
    return slopes.conj().flatten(2).resolve_conj()


def _in_real_numbers(jacobian: Tensor) -> Tensor:
    """`(slots, 4M, 2 · sums)`, which takes pairs of Re and Im to such pairs. That is quicker than a complex product."""
    of_real, of_imag = torch.view_as_real(jacobian), torch.view_as_real(1j * jacobian)
    blocks = torch.stack([of_real, of_imag], 3).permute(0, 1, 4, 2, 3)
    slots, sums, _ = jacobian.shape
    return blocks.reshape(slots, 2 * sums, -1).mT


class Cascades:
    """Stands in for `hops.effective`, for hops `(slots, 1, ...)` in torch."""

    def __init__(self, hops: Slots) -> None:
        zero = torch.zeros(hops.shape[0], 1, 2, hops.num_elements, dtype=torch.complex128)
        self._direct = hops.effective(zero)
        offsets = _sums(self._direct)
        paths = _in_real_numbers(_jacobian(hops, zero, offsets.shape[-1]))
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
