"""Complex linear algebra in the real operations that ONNX has. A complex row is `[Re | Im]`."""

from typing import NamedTuple

import torch
from torch import Tensor

_DIAGONAL_LOAD = 1e-5  # relative; single precision cannot tell rows apart that are more nearly parallel


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def diagonal(matrices: Tensor) -> Tensor:
    return (matrices * identity_like(matrices)).sum(dim=-1)


def energy(vectors: Tensor, dim: int = -1) -> Tensor:
    """The squared length along `dim`, which is kept."""
    return (vectors * vectors).sum(dim=dim, keepdim=True)


def unit_length(vectors: Tensor, dim: int = -1) -> Tensor:
    return vectors * torch.rsqrt(energy(vectors, dim) + 1e-20)


def inverse(matrices: Tensor, parts: int = 1) -> Tensor:
    """Invert positive definite matrices `(B, n, n)` by Gauss-Jordan elimination.

    With `parts=2` they are the real forms of Hermitian matrices, whose rows can be eliminated in pairs.
    """
    fixed, identity = matrices.detach(), identity_like(matrices)
    scale = torch.rsqrt(diagonal(fixed))
    scale = scale[:, :, None] * scale[:, None]
    swept, size = fixed * scale + _DIAGONAL_LOAD * identity, matrices.shape[-1] // parts
    for k in range(size):
        rows, pivot = swept[:, k::size] - identity[k::size], swept[:, k : k + 1, k : k + 1]
        swept = swept - rows.transpose(1, 2) @ (rows / pivot.clamp_min(_DIAGONAL_LOAD))
    result = (2 * identity - swept) * scale
    if matrices.requires_grad and torch.is_grad_enabled():  # adds zero, and the gradient of an inverse in one step
        result = result - result @ (matrices - fixed) @ result
    return result


class Separation(NamedTuple):
    """How well a linear filter tells rows H `(B, users, 2N)` apart. Matrices hold each row, then i times each row."""

    covariance: Tensor  # (B, 2 users, 2 users): A = (HHᴴ + noise·I)⁻¹
    beams: Tensor  # (B, 2 users, 2N): AH, the conjugates of the filters
    errors: Tensor  # (B, users): the diagonal of A; times the noise, each user's mean squared error

    def wishes(self, priorities: Tensor) -> Tensor:
        """`(B, users, 2N)` the change of H that most lowers the errors, each in proportion to its user's priority."""
        weights = (priorities / self.errors)[..., None]
        return self.covariance[:, : self.errors.shape[1]] @ (self.beams * torch.cat([weights, weights], dim=1))


def separate(rows: Tensor, noise: Tensor | float) -> Separation:
    real, imag = rows.chunk(2, dim=-1)
    both = torch.cat([rows, torch.cat([-imag, real], dim=-1)], dim=1)
    gram = both @ both.transpose(1, 2)
    gram = gram + noise * identity_like(gram)
    covariance = inverse(gram, parts=2)
    errors = torch.maximum(diagonal(covariance), 0.5 / diagonal(gram.detach()))  # only rounding can break this bound
    return Separation(covariance, covariance @ both, errors[:, : rows.shape[1]])
