"""Two operations on complex numbers that most kernels need."""

import math

from starris_env.core.jit import kernel


@kernel
def power(amplitude: complex) -> float:
    return amplitude.real**2 + amplitude.imag**2


@kernel
def heading(value: complex) -> complex:
    """The unit phasor of `value`; 1 for 0."""
    norm = math.sqrt(value.real**2 + value.imag**2)
    return complex(value.real / norm, value.imag / norm) if norm > 1e-150 else 1 + 0j
