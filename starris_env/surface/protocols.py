"""The protocols: from any four numbers for each element, or two where it only reflects, to a legal surface."""

import math

import numpy as np

from starris_env.core.jit import kernel
from starris_env.core.phasors import heading
from starris_env.surface.coefficients import FULL_DUPLEX

_ES, _MS, _TS, _REFLECT = range(4)
_ONE = np.float64(1)
PROTOCOLS = {"es": _ES, "ms": _MS, "ts": _TS, "off": _ES, "reflect": _REFLECT}


@kernel
def _project_phases(actions: np.ndarray, surface: np.ndarray, share: np.ndarray) -> bool:
    """`project` for a surface that only reflects."""
    for i in range(actions.shape[0]):
        action = actions[i]
        for value in action:
            if not math.isfinite(value):
                return False
        for m in range(surface.shape[1]):
            real, imag = np.float64(action[2 * m]), np.float64(action[2 * m + 1])
            peak = max(abs(real), abs(imag), 1e-300)  # so that the squares neither vanish nor overflow
            surface[i, m, 0] = heading(complex(real / peak, imag / peak))
            surface[i, m, 1] = 0j
        share[i] = FULL_DUPLEX
    return True


@kernel
def project(actions: np.ndarray, protocol: int, surface: np.ndarray, share: np.ndarray) -> bool:
    """Fill `surface` and `share` from the actions; false if one is not finite."""
    if protocol == _REFLECT:
        return _project_phases(actions, surface, share)
    for i in range(actions.shape[0]):
        action = actions[i]
        for m in range(surface.shape[1]):
            a, b = np.float64(action[4 * m]), np.float64(action[4 * m + 1])
            c, d = np.float64(action[4 * m + 2]), np.float64(action[4 * m + 3])
            energy = a * a + b * b + c * c + d * d
            if not 1e-200 < energy < 1e200:
                if not (math.isfinite(a) and math.isfinite(b) and math.isfinite(c) and math.isfinite(d)):
                    return False
                peak = max(abs(a), abs(b), abs(c), abs(d))
                a, b, c, d = (a / peak, b / peak, c / peak, d / peak) if peak else (_ONE, peak, _ONE, peak)
                energy = a * a + b * b + c * c + d * d
            if protocol == _ES:
                scale = 1 / math.sqrt(energy)
                reflect, transmit = complex(a * scale, b * scale), complex(c * scale, d * scale)
            elif protocol == _TS:
                reflect, transmit = heading(complex(a, b)), heading(complex(c, d))
            elif a * a + b * b >= c * c + d * d:
                reflect, transmit = heading(complex(a, b)), 0j
            else:
                reflect, transmit = 0j, heading(complex(c, d))
            surface[i, m, 0], surface[i, m, 1] = reflect, transmit
        for j in range(4 * surface.shape[1], action.size):
            if not math.isfinite(action[j]):
                return False
        share[i] = FULL_DUPLEX
        if protocol == _TS:
            share[i] = min(max((np.float64(action[4 * surface.shape[1]]) + 1) / 2, 0.0), 1.0)
    return True
