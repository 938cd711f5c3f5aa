"""Complex arrays as two real ones, for formulas that must run alike in NumPy, in torch and in an ONNX graph."""

import sys
from typing import Any

import numpy as np


def library_of(array: Any) -> Any:
    """`numpy` or `torch`, whose functions agree wherever they are used with `Planar`."""
    return np if isinstance(array, np.ndarray | np.generic) else sys.modules["torch"]


class Planar:
    """The real and imaginary parts of an array or a tensor. The other operand may be `Planar` or real."""

    __array_ufunc__ = None  # so that an array times a Planar is a Planar
    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def from_pairs(cls, values: Any) -> "Planar":
        """From a last axis of Re and Im."""
        return cls(values[..., 0], values[..., 1])

    def __getitem__(self, index: Any) -> "Planar":
        return Planar(self.real[index], self.imag[index])

    def __add__(self, other: Any) -> "Planar":
        if isinstance(other, Planar):
            return Planar(self.real + other.real, self.imag + other.imag)
        return Planar(self.real + other, self.imag)

    def __sub__(self, other: "Planar") -> "Planar":
        return Planar(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Any) -> "Planar":
        if isinstance(other, Planar):
            return Planar(
                self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
            )
        return Planar(self.real * other, self.imag * other)

    __rmul__ = __mul__

    def __truediv__(self, real: Any) -> "Planar":
        return Planar(self.real / real, self.imag / real)

    def conj(self) -> "Planar":
        return Planar(self.real, -self.imag)

    def power(self) -> Any:
        return self.real * self.real + self.imag * self.imag

    def unit(self) -> "Planar":
        """The unit phasor of each value; 1 for 0."""
        lifted = Planar(self.real + 1e-15, self.imag)
        return lifted / (lifted.power() + 1e-37) ** 0.5

    def sum(self, axis: int) -> "Planar":
        """Along one axis, which is kept."""
        return Planar(self.real.sum(axis=axis, keepdims=True), self.imag.sum(axis=axis, keepdims=True))

    def parts(self) -> list[Any]:
        return [self.real, self.imag]
