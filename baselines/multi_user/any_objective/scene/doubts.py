"""What the errors of estimated hops do on average, for `robust`."""

import numpy as np
import torch
from torch import Tensor

from baselines.core.problem import Problem
from baselines.multi_user.any_objective.landscape import for_all_starts
from baselines.multi_user.any_objective.scene.cascades import crossed
from starris_env import MultiUserChannels
from starris_env.problem.physics import Effective
from starris_env.problem.reception import power

_RATE_DOUBT = 0.7  # bit/s/Hz over which a floor's penalty is spread, for errors as large as the hops
_SURFACE_HOPS = ("ap_to_surface", "surface_to_ap", "surface_to_users", "users_to_surface")


def _relative_error(channels: MultiUserChannels, variances: MultiUserChannels) -> np.ndarray:
    """`(slots,)`: the errors' RMS over the hops' own."""
    shares = []
    for name in _SURFACE_HOPS:
        hop, variance = getattr(channels, name), getattr(variances, name)
        if hop.any():
            shares.append(variance.sum(axis=(1, 2)) / (power(hop).sum(axis=(1, 2)) + 1e-300))
    return np.mean(shares, axis=0) ** 0.5 if shares else np.zeros(channels.shape)


class Doubts:
    """For a problem with `variances`, which are also given in torch."""

    def __init__(self, problem: Problem, variances: MultiUserChannels) -> None:
        self._errors = variances
        self._floors = for_all_starts(problem.floors)
        error = _relative_error(problem.channels, problem.variances) + 1e-4
        self._width = _RATE_DOUBT * torch.tensor(error)[:, None, None]

    def in_leaks(self, hops: MultiUserChannels, surface: Tensor, channels: Effective) -> Effective:
        """What the errors add to a leak counts as leak."""
        errors = self._errors
        to_users, to_users_error = power(hops.surface_to_users), errors.surface_to_users.real
        from_users, from_users_error = power(hops.users_to_surface), errors.users_to_surface.real
        energy = power(surface)
        variance = errors.user_to_user.real + crossed(hops, energy, to_users + to_users_error, from_users_error)
        variance = variance + crossed(hops, energy, to_users_error, from_users)
        return channels._replace(leaks=(power(channels.leaks) + variance + 1e-30) ** 0.5 + 0j)

    def in_beams(self, hops: MultiUserChannels, surface: Tensor, channels: Effective, precoder: Tensor) -> Effective:
        """What a user hears of the others' beams through its channel's error counts as noise."""
        errors = self._errors
        to_users, to_users_error = power(hops.surface_to_users), errors.surface_to_users.real
        from_ap, from_ap_error = power(hops.ap_to_surface).mean(-1), errors.ap_to_surface.real.mean(-1)
        paths = (to_users + to_users_error) * from_ap_error[..., None, :] + to_users_error * from_ap[..., None, :]
        variance = errors.ap_to_users.real.mean(-1) + (hops.facing_downlink(power(surface)) * paths).sum(-1)
        streams = power(precoder).sum(-2)[..., : variance.shape[-1]]
        others = streams.sum(-1, keepdim=True) - streams
        return channels._replace(noise=1 + variance * others)

    def expected_shortfall(self, rates: Tensor) -> Tensor:
        """No rate is sure, so even one above its floor falls short now and then."""
        each = self._width * torch.nn.functional.softplus((self._floors - rates) / self._width)
        return (each * (self._floors > 0)).sum(-1)
