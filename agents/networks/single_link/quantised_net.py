"""The network for elements with a few allowed phases, which chooses among them and never rounds.

Three pooled multipliers say what the downlink sum, the uplink sum and the leak are worth. Each element takes the
allowed phases that score highest under them, and splits its energy by the two scores. Which elements are strong depends
on the common phases of the two sums, so several candidates for those are compared. Learned gains set the multipliers.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from agents.networks.proposal import Proposal
from agents.networks.single_link.parts import SUMMARY_SIZE, PooledGains, summarise
from agents.networks.single_link.twin import LinkTwin
from agents.networks.surface_twin import as_action
from baselines.core.phasors import dot, joined, magnitude, times_conj, where
from starris_env import Config
from starris_env.core.planar import Planar
from starris_env.surface import hardware

MAX_BITS = 3  # of a finer grid, only these phases are used
_CANDIDATES, _LATTICE_STEP = 13, 8  # Fibonacci numbers, whose lattice covers both common phases evenly
_STAGES = ((1, 6), (2, 2), (3, 1))  # layers in which the candidates choose phases, and how many of them then remain
_LONGEST_STEP = 0.5  # of the leak's multiplier, which few transmitting elements would otherwise throw far
_CHOOSING_STEP = 0.3  # of the leak's step, as the leak reacts more while elements may change their phases


class _Link(NamedTuple):
    """The channels, each over the RMS of its cascade: `direct` `(B, 1, 1)`, and the cascades `(B, 1, M)`."""

    direct: Planar
    downlink: Planar
    interference: Planar
    uplink: Planar


class _Multipliers(NamedTuple):
    """`(B, candidates, 1)`: the unit phasors that the two sums should have, and the leak's multiplier."""

    downlink: Planar
    uplink: Planar
    leak: Planar


class _Steering(NamedTuple):
    """`(B, 1, 1)`: the uplink's worth over the downlink's, the leak's step, and the leak let through per multiplier."""

    uplink: Tensor
    step: Tensor
    slack: Tensor


class _Response(NamedTuple):
    """The amplitudes `(B, candidates, M)`, the score of each candidate, and its next multipliers."""

    reflect: Tensor
    transmit: Tensor
    score: Tensor
    multipliers: _Multipliers


def _radiated_table(twin: LinkTwin) -> list[complex]:
    """What an element radiates at each phase that the network uses."""
    size = 2 ** min(twin.config.phase_bits or MAX_BITS, MAX_BITS)
    phasors = np.exp(2j * np.pi * np.arange(size) / size)
    return (hardware.attenuate(phasors) if twin.config.lossy_amplitude else phasors).tolist()


def _best_on_axis(wish: Planar, table: list[complex], axis: int) -> tuple[Tensor, Tensor]:
    """The better score of a phase and its opposite, and the signed amplitude that is then radiated along the axis."""
    ahead, behind = table[axis], table[axis + len(table) // 2]
    along = wish.real * (ahead.real / abs(ahead)) + wish.imag * (ahead.imag / abs(ahead))
    amplitude = torch.sign(along) * ((abs(ahead) + abs(behind)) / 2) + (abs(ahead) - abs(behind)) / 2
    return along * amplitude, amplitude


def _choose(twin: LinkTwin, link: _Link, multipliers: _Multipliers, uplink_worth: Tensor) -> tuple[Planar, Planar]:
    """What each element radiates on either side, at the allowed phases with the highest score."""
    table = _radiated_table(twin)
    axes = len(table) // 2
    wishes = (
        times_conj(multipliers.downlink, link.downlink),
        times_conj(multipliers.uplink * uplink_worth, link.uplink) + times_conj(multipliers.leak, link.interference),
    )
    orders = range(axes), [(axis + axes // 2 * twin.coupled) % axes for axis in range(axes)]
    options = [[_best_on_axis(wish, table, axis) for axis in order] for wish, order in zip(wishes, orders, strict=True)]
    scores = [[score for score, _ in side] for side in options]
    if twin.coupled:
        scores = [[first.square() + second.square() for first, second in zip(*scores, strict=True)]] * 2
    chosen = []
    for side, order, own in zip(options, orders, scores, strict=True):
        headings = [table[axis] / abs(table[axis]) for axis in order]
        values = [Planar(size * unit.real, size * unit.imag) for (_, size), unit in zip(side, headings, strict=True)]
        best, highest = values[0], own[0]
        for value, score in zip(values[1:], own[1:], strict=True):
            best, highest = where(score > highest, value, best), torch.maximum(score, highest)
        chosen.append(best)
    return chosen[0], chosen[1]


def _through(link: _Link, radiated: tuple[Planar, Planar]) -> _Link:
    """The cascades through elements that radiate this."""
    reflect, transmit = radiated
    return _Link(link.direct, link.downlink * reflect, link.interference * transmit, link.uplink * transmit)


def _respond(paths: _Link, multipliers: _Multipliers, steering: _Steering, overshoot: bool) -> _Response:
    """Split each element's energy at its phases, and move the multipliers by the sums that result."""
    first = dot(multipliers.downlink, paths.downlink).relu() + 1e-4
    second = dot(multipliers.uplink * steering.uplink, paths.uplink) + dot(multipliers.leak, paths.interference)
    second = second.relu() + 1e-4
    scale = torch.rsqrt(first.square() + second.square())
    reflect, transmit = first * scale, second * scale
    downlink = (paths.downlink * reflect).sum(2) + paths.direct
    uplink, leak = (paths.uplink * transmit).sum(2), (paths.interference * transmit).sum(2)

    # How the leak reacts to its multiplier is a 2 × 2 matrix: v ↦ even · v + odd · conj(v).
    path, mobility = paths.interference, reflect.square() * scale * (second > 1e-4) / 2
    even = (path.power() * mobility).sum(dim=2, keepdim=True) + steering.slack
    odd = (path * path * mobility).sum(2)
    excess = leak + multipliers.leak * steering.slack
    change = (excess * even - times_conj(odd, excess)) / (even.square() * 1.001 - odd.power())
    score = magnitude(downlink) + steering.uplink * magnitude(uplink)
    score = score + dot(multipliers.leak, leak + excess) / 2 - _CHOOSING_STEP * dot(change, excess) / 2

    change = change * torch.rsqrt(1 + change.power() / _LONGEST_STEP**2)
    headings = downlink.unit(), uplink.unit()
    if overshoot:  # the sums follow the multipliers while phases are free, so these would only creep
        headings = (headings[0] * 2 - multipliers.downlink).unit(), (headings[1] * 2 - multipliers.uplink).unit()
    return _Response(reflect, transmit, score, _Multipliers(*headings, multipliers.leak - change * steering.step))


def _best(response: _Response, count: int) -> _Multipliers:
    kept = response.score.topk(count, dim=1).indices
    return _Multipliers(*(Planar(*(part.gather(1, kept) for part in each.parts())) for each in response.multipliers))


class QuantisedNet(nn.Module):
    """For energy splitting with `phase_bits`. Untrained, it takes the best candidate and ignores the leak."""

    estimator = None
    _turns: Tensor  # of the two sums, for each candidate

    def __init__(self, config: Config, width: int = 32, trims: int = 5) -> None:
        super().__init__()
        self.gains, self._trims = PooledGains(("uplink", "trim", "slack"), SUMMARY_SIZE, width), trims
        turns = 2 * math.pi / _CANDIDATES * torch.arange(_CANDIDATES)[None, :, None]
        self.register_buffer("_turns", torch.stack([turns, _LATTICE_STEP * turns]), persistent=False)

    def forward(
        self, twin: LinkTwin, observation: Tensor, modes: Tensor | None = None, sample: bool = False
    ) -> Proposal:
        """Propose an action. `modes` and `sample` are for MS, which this network does not play."""
        slot = twin.frames(observation).newest()
        rms = torch.sqrt(slot.cascades.power().mean(dim=2, keepdim=True) + 1e-30)
        scaled = slot.cascades / rms
        link = _Link(slot.direct[:, None] / rms[:, :1].clamp_min(1e-6), scaled[:, :1], scaled[:, 1:2], scaled[:, 2:])
        summary = summarise(twin, slot, rms, scaled.unit())
        gains = self.gains(summary)
        slack = gains["slack"].exp() * 3 / (twin.config.num_elements * rms[:, 1:2].square()).clamp(1e-6, 1e6)
        steering = _Steering(gains["uplink"].exp(), torch.tanh(2 * gains["trim"]), slack + 1e-3)

        with torch.no_grad():
            choosing = steering._replace(step=_CHOOSING_STEP * steering.step)
            first, second = (Planar(torch.cos(each), torch.sin(each)) for each in self._turns)
            multipliers = _Multipliers(first, second, first * 0.0)
            for layers, kept in _STAGES:
                for _ in range(layers):
                    paths = _through(link, _choose(twin, link, multipliers, steering.uplink))
                    response = _respond(paths, multipliers, choosing, overshoot=True)
                    multipliers = response.multipliers
                multipliers = _best(response, kept)
            radiated = _choose(twin, link, multipliers, steering.uplink)
            paths = _through(link, radiated)
        for _ in range(self._trims + 1):
            response = _respond(paths, multipliers, steering, overshoot=False)
            multipliers = response.multipliers
        surface = joined(radiated[0].unit() * response.reflect, radiated[1].unit() * response.transmit)
        return Proposal(as_action(surface), slot, summary)
