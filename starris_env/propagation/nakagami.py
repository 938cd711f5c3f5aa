"""Turn a complex Gaussian into a unit-power Nakagami-m coefficient with the same phase.

The Gaussian's power p is exponential, so Q_m(1 - e⁻ᵖ) is Nakagami-m for the quantile function Q_m. The gain Q_m / √p
is tabulated at the float32 values whose low bits are zero, so the bits of p are the index into the table.
"""

import functools

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from starris_env.core.jit import inlined

_LOW_BITS = 17  # 64 points an octave: interpolation is good to 3e-5
_FIRST = (127 - 40) << 23  # the bits of 2⁻⁴⁰
_LAST = (127 + 5) << 23  # the bits of 32, which p passes once in 8e13 draws


@functools.lru_cache(maxsize=64)
def gain_table(shape: float) -> np.ndarray:
    """The table that `gain` reads, for the Nakagami shape m."""
    power = np.arange(_FIRST, _LAST + 1, 1 << _LOW_BITS, dtype=np.int32).view(np.float32).astype(float)
    low, high = power[power < 1], power[power >= 1]
    quantile = np.concatenate([gammaincinv(shape, -np.expm1(-low)), gammainccinv(shape, np.exp(-high))])
    return np.sqrt(quantile / shape / power).astype(np.float32)


@inlined
def gain(table: np.ndarray, power: np.float32) -> np.float32:
    """The factor that takes a Gaussian of this power to its Nakagami envelope."""
    offset = min(max(int(np.float32(power).view(np.int32)), _FIRST), _LAST - 1) - _FIRST
    index = np.uint64(offset >> _LOW_BITS)
    fraction = np.float32(offset & ((1 << _LOW_BITS) - 1)) * np.float32(2.0**-_LOW_BITS)
    return table[index] + fraction * (table[index + np.uint64(1)] - table[index])
