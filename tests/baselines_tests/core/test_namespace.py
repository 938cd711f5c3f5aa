"""A user's function gets one namespace, the array API standard's, in an env and in a solver."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from baselines.core.namespace import TorchNamespace
from starris_env.core.standard_numpy import STANDARD_NUMPY
from starris_env.problem.physics import on_numpy

_rng = np.random.default_rng(0)
ARRAYS = {
    "x": _rng.uniform(0.1, 0.9, (2, 3, 3)),
    "y": _rng.uniform(0.1, 0.9, (2, 3, 3)),
    "z": _rng.normal(size=(2, 3, 3, 2)).view(complex)[..., 0],
    "n": _rng.integers(0, 3, (2, 3, 3)),
    "b": _rng.random((2, 3, 3)) < 0.5,
}
DIRECTION = _rng.normal(size=(2, 3, 3))
W = np.array([0.3, 0.7, 1.1])  # a user's own, which stays NumPy's in a solver

OF_REALS = """abs acos asin asinh atan atanh ceil cos cosh exp expm1 floor isfinite isinf isnan log log10 log1p log2
negative positive real reciprocal round sign signbit sin sinh sqrt square tan tanh trunc"""
OF_COMPLEX = "abs conj exp imag log real sign sqrt square matrix_transpose tril triu ones_like zeros_like"
OF_INTEGERS = "cos exp log1p sqrt mean std sum prod max bitwise_invert"
OF_TWO = """add atan2 copysign divide equal floor_divide greater greater_equal hypot less less_equal logaddexp maximum
minimum multiply nextafter not_equal pow remainder subtract"""
REDUCTIONS = "all any count_nonzero max mean min prod std sum var"
OTHERS = """
xp.acosh(1 + x); xp.pow(z, 2); xp.pow(2, x); xp.sqrt(2); xp.logical_not(b); xp.max(b, axis=-1); xp.sum(b, axis=-1)
xp.logical_and(b, x > y); xp.logical_or(b, False); xp.logical_xor(b, x > y); xp.bitwise_and(n, 1); xp.bitwise_or(n, n)
xp.bitwise_xor(n, 1); xp.bitwise_left_shift(n, 1); xp.bitwise_right_shift(n, 1); xp.clip(x, 0.4); xp.clip(x, min=0.4)
xp.clip(x, max=y); xp.clip(x, 0.2, W); xp.clip(x); xp.clip(x, min=0.2, max=0.6); xp.where(b, x, y)
xp.where(b, 0.1, 0.7); xp.where(b, n, 0.1); xp.where(W > 0.5, z, W); 1 / xp.where(b, x, xp.inf); xp.sort(x)
xp.sort(x, axis=-2, descending=True); xp.argsort(n); xp.argsort(n, axis=-2, descending=True, stable=True)
xp.argmax(x, axis=-1); xp.argmin(x, axis=-2, keepdims=True); xp.nonzero(b); xp.searchsorted(W, x, side="right")
xp.take(x, xp.asarray([2, 0]), axis=-1); xp.take(x, np.array([2, 0]), axis=-2); xp.take_along_axis(x, n)
xp.isin(n, n[0, 0]); xp.take_along_axis(x, xp.argsort(y, axis=-2), axis=-2); xp.unique_values(n[n > 1])
xp.unique_counts(n); xp.unique_inverse(n); xp.cumulative_sum(x, axis=-1)
xp.cumulative_sum(x, axis=-2, include_initial=True); xp.cumulative_prod(x, axis=-1); xp.diff(x, axis=-1)
xp.diff(x, n=2, prepend=y); xp.std(x, axis=-1, correction=1); xp.var(x, axis=-1, correction=1)
xp.concat([x, z], axis=-1); xp.concat([x[0, 0], W]); xp.stack([x, n], axis=-1); xp.unstack(x, axis=-1)
xp.flip(x, axis=-1); xp.expand_dims(x, axis=-1); xp.squeeze(x[..., :1], axis=-1); xp.moveaxis(x, -1, -2)
xp.permute_dims(x, (0, 2, 1)); xp.reshape(x, (-1, 9)); xp.reshape(x, shape=(-1, 9), copy=True); xp.roll(x, 1, axis=-1)
xp.repeat(x, 2, axis=-1); xp.tile(x, (1, 2)); xp.broadcast_to(W, x.shape); xp.broadcast_arrays(x, W)
xp.meshgrid(x[0, 0], W, indexing="ij"); xp.astype(b, xp.float64); xp.astype(x, xp.complex128, copy=False)
xp.astype(b, float); xp.astype(n, x.dtype, device=x.device); xp.asarray([0.1, 0.2]); xp.asarray(0.1)
xp.asarray(W, dtype=xp.complex128); xp.asarray([x, y]); xp.asarray(x, copy=True); xp.arange(3); xp.arange(0.1, 1, 0.3)
xp.arange(np.int64(3)); xp.linspace(0, 1, 4); xp.linspace(0, 1, 3, endpoint=False); xp.eye(3, k=1) / 3; xp.ones(3) / 3
xp.zeros((2, 3)) + 0.1; xp.full(3, 0.1); xp.full((3,), 0.1j); xp.full(3, 2); xp.full_like(x, 0.1); xp.empty(0)
xp.empty_like(x[:0]); xp.ones(3, dtype=xp.float32); xp.finfo(x.dtype).eps; xp.iinfo(n.dtype).max
xp.isdtype(z.dtype, "complex floating"); xp.result_type(x, z) == z.dtype; xp.can_cast(x.dtype, z.dtype)
xp.e * xp.pi * x[..., xp.newaxis]; xp.matmul(x, z); xp.matmul(z, W); xp.vecdot(z, x); xp.vecdot(W, z, axis=-1)
xp.tensordot(z, W, axes=1); xp.linalg.cholesky(z @ xp.conj(z.mT)); xp.linalg.cholesky(x @ x.mT, upper=True)
xp.linalg.cross(x, y); xp.linalg.det(z); xp.linalg.diagonal(x, offset=1); xp.linalg.eigh(x + x.mT).eigenvalues
xp.linalg.eigvalsh(z @ xp.conj(z.mT)); xp.linalg.inv(z); xp.linalg.matmul(x, z); xp.linalg.matrix_norm(z)
xp.linalg.matrix_norm(x, ord=2); xp.linalg.matrix_power(z, 2); xp.linalg.matrix_rank(z); xp.linalg.matrix_transpose(z)
xp.linalg.outer(z[0, 0], W); xp.linalg.pinv(z, rtol=1e-9); abs(xp.linalg.qr(z).R)
xp.linalg.slogdet(xp.eye(3) + z).logabsdet; xp.linalg.solve(x, z); xp.linalg.solve(z, W); xp.linalg.svd(z).S
xp.linalg.svdvals(z); xp.linalg.tensordot(x, W, axes=1); xp.linalg.trace(z); xp.linalg.vecdot(z, x)
xp.linalg.vector_norm(z, axis=-1); xp.linalg.vector_norm(x, axis=(-2, -1), ord=1, keepdims=True); xp.fft.fft(z)
xp.fft.ifft(x, n=4, axis=-2); xp.fft.fftn(z, axes=(-2, -1)); xp.fft.ifftn(z, axes=(-2, -1)); xp.fft.rfft(x)
xp.fft.irfft(z); xp.fft.rfftn(x, axes=(-2, -1)); xp.fft.irfftn(z, axes=(-2, -1)); xp.fft.hfft(z); xp.fft.ihfft(x)
xp.fft.fft(n); xp.fft.fftfreq(3); xp.fft.rfftfreq(6, d=0.1); xp.fft.fftshift(x, axes=-1); xp.fft.ifftshift(x, axes=-1)
0.1 * n; n / 3; n**0.5; b * 0.1; 1 - b; x - b; xp.exp(0.9j * xp.arange(4)); x @ z; z @ W; W @ z; x * [1, 2, 3]
(1, 2, 3) * x; x[..., ::-1]; x[:, None, 2:0:-1, 1]; x[::-1, ..., ::-2]; x[b[..., 0], ::-1]; xp.sort(x)[..., ::-1]
x[..., np.array([2, 0])]; xp.asarray(W) * W; W * xp.arange(3); xp.unstack(x)[0] * W; xp.ones(3) * W; np.float64(0.1) * n
"""
EXPRESSIONS = [
    *(f"xp.{name}(x)" for name in OF_REALS.split()),
    *(f"xp.{name}(z)" for name in OF_COMPLEX.split()),
    *(f"xp.{name}(n)" for name in OF_INTEGERS.split()),
    *(f"xp.{name}({pair})" for name in OF_TWO.split() for pair in ("x, y", "x, 0.3", "0.3, x", "x, W", "W, x")),
    *(f"xp.{name}(x, {axes})" for name in REDUCTIONS.split() for axes in ("axis=-1", "axis=(-2, -1), keepdims=True")),
    *(f"{a} {sign} {b}" for sign in ("+", "-", "*", "/", "//", "%", "**", "<", ">=", "==") for a, b in ("xW", "Wx")),
    *(each.strip() for line in OTHERS.strip().splitlines() for each in line.split(";")),
]


def in_an_env(expression, **changed):
    return eval(expression, {"xp": STANDARD_NUMPY, "np": np, "W": W}, ARRAYS | changed)


def in_a_solver(expression, softness=0.0):
    """The result, and the tensors that it came from."""
    given = {name: torch.tensor(array, requires_grad=name in "xyz") for name, array in ARRAYS.items()}
    xp = TorchNamespace(softness).for_users
    with xp.like_numpy():
        lent = {name: tensor.clone() for name, tensor in given.items()}
        return eval(expression, {"xp": xp, "np": np, "W": W}, lent), SimpleNamespace(**given)


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_torch_gives_what_numpy_gives(expression):
    expected, (found, _) = in_an_env(expression), in_a_solver(expression)
    pairs = zip(found, expected, strict=True) if isinstance(expected, list | tuple) else [(found, expected)]
    for tensor, array in pairs:
        np.testing.assert_allclose(on_numpy(tensor), np.asarray(array), rtol=1e-11, atol=1e-13, strict=True)


@pytest.mark.parametrize("expression", [each for each in EXPRESSIONS if re.search(r"\b[xyz]\b", each)])
def test_torchs_gradient_is_numpys_slope(expression):
    def total(result):
        parts = result if isinstance(result, list | tuple) else [result]
        return sum((abs(1.0 * part + 2) ** 2).sum() for part in parts if getattr(part, "ndim", 0))

    def moved(step):
        return total(in_an_env(expression, **{name: ARRAYS[name] + step * DIRECTION for name in "xyz"}))

    found, given = in_a_solver(expression)
    anchor = 0 * (given.x + given.y + given.z.real).sum()  # so that each has a gradient, if only of 0
    gradients = torch.autograd.grad(total(found) + anchor, [given.x, given.y, given.z])
    slope = sum((on_numpy(each).real * DIRECTION).sum() for each in gradients)
    assert slope == pytest.approx((moved(1e-7) - moved(-1e-7)) / 2e-7, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("xp.sort(xp.asarray([1, 3, 2]), descending=True)", [3, 2, 1]),
        ("xp.argsort(xp.asarray([1, 3, 1, 3]), descending=True)", [1, 3, 0, 2]),
        ("xp.clip(xp.asarray([-1.0, 2.0]), 0.0)", [0, 2]),
        ("xp.cumulative_sum(xp.asarray([1, 2]), include_initial=True)", [0, 1, 3]),
    ],
)
def test_an_env_has_the_standards_meaning(expression, expected):
    assert in_an_env(expression).tolist() == expected


@pytest.mark.parametrize(
    "expression",
    [
        "xp.sort(x, -2)",
        "xp.argsort(x, -2, kind='mergesort')",
        "xp.std(x, -1, ddof=1)",
        "xp.clip(x, a_min=0.4, a_max=None)",
        "xp.clip(2.0, 0, 1)",
        "xp.clip(n, 0.5, 1.5)",
        "xp.take_along_axis(x, n, -2)",
        "xp.zeros(3, complex)",
        "xp.cumsum(x, -1)",
        "xp.median(x, axis=-1)",
        "xp.linalg.norm(z, axis=-1)",
        "xp.reshape(x, (3, -1), order='F')",
    ],
)
def test_an_env_keeps_numpys_own_forms(expression):
    np.testing.assert_array_equal(in_an_env(expression), eval(expression, {"xp": np}, ARRAYS), strict=True)


def test_a_users_minimum_is_as_soft_as_the_solvers():
    soft, _ = in_a_solver("xp.min(x, axis=-1)", softness=0.1)
    np.testing.assert_allclose(soft.detach(), (ARRAYS["x"] ** -10).sum(axis=-1) ** -0.1)
