"""The fading network's belief: a Kalman filter cut down to a cost that is linear in M, with gains from outside.

Each element of each cascade has a mean, a variance, and a flatness, which says how much less its size is in doubt than
its phase. No two elements' errors are tied, with one exception. The surface changes little from slot to slot, so the
sum under its running `average` is known far better than the variances say, and has a small covariance of its own, the
`doubt`. Only what is new in a surface, its difference from that average, teaches anything about single elements.

A surface is held as the two real rows `(B, 3, 2, 2M)` that take a cascade's real and imaginary parts to those of a sum.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.networks.feedback import parts
from agents.networks.feedback.parts import Measurement, State, dot, power, size, total
from starris_env import Config
from starris_env.propagation.geometry import doppler_spread_hz

# The gains that a network gives for each cascade, and for each of its elements.
LINK_GAINS = {
    "step": [0.0] * 3,
    "trust": [0.0] * 3,
    "noise": [0.0] * 3,
    "wander": [0.0] * 3,
    "sway": [-1.0, -3.0, -1.0],
}
POWER_GAINS = {"sure": [1.0, -3.0, -2.0], "waste": [-2.0, 3.0, 1.0], "temper": [0.0] * 3}
ELEMENT_GAINS = {"drift": [0.0] * 3, "shrink": [0.0] * 3, "flatness": [0.0] * 3, "coupling": [0.0] * 6}


class Forecast(NamedTuple):
    """What the belief expected of a slot's three sums."""

    rows: Tensor
    gain: Tensor  # covariance of the sums under what is new in the surface with the cascades
    spread: Tensor  # covariance of those sums
    expected: Tensor
    variance: Tensor  # of the measurement
    miss: Tensor


def _product(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, in a form that is quicker for many tiny matrices."""
    return (a.unsqueeze(-1) * b.unsqueeze(-3)).sum(-2)


def _sums(rows: Tensor, cascades: Tensor) -> Tensor:
    return total(rows * cascades.flatten(2).unsqueeze(2))


class Tracker(nn.Module):
    eye: Tensor
    noise: Tensor
    arc: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.count, self.powers = config.num_elements, config.feedback == "powers"
        spreads_hz = [doppler_spread_hz(each, config.carrier_hz, config.doppler_hz) for each in config.user_speeds_mps]
        renewed = 6 * (math.pi * max(spreads_hz) * config.slot_s) ** 2  # of the power, in a slot
        self.drift = min(max(renewed, 1e-4), 0.1)
        noise = 0.5 / config.pilot_symbols / torch.tensor(config.nominal_rms[:3]).view(3, 1, 1) ** 2
        self.register_buffer("noise", noise, persistent=False)
        self.register_buffer("eye", torch.eye(2), persistent=False)
        self.register_buffer("arc", torch.linspace(-11 / 12, 11 / 12, 12), persistent=False)
        self.shapes = {"mean": (3, 2, self.count), "average": (3, 2, 2 * self.count), "doubt": (3, 2, 2)}
        self.shapes |= dict.fromkeys(("known", "flatness"), (3, 1, self.count))

    def trace(self, matrix: Tensor) -> Tensor:
        return total(dot(matrix, self.eye))

    def _inverse(self, matrix: Tensor) -> Tensor:
        adjugate = self.trace(matrix) * self.eye - matrix
        return adjugate * (2 / total(dot(adjugate, matrix.transpose(2, 3))))

    def forecast(self, report: Measurement, state: State) -> Forecast:
        rows = torch.stack([parts.conjugate(report.surface), report.surface.flip(2)], 2)
        news, along = rows - state["average"].reshape(-1, 3, 2, 2, self.count), parts.heading(state["mean"], 0.1)
        flat = state["flatness"] * along
        across = (1 - state["known"]) / (2 - dot(flat, along))
        gain = (across.unsqueeze(2) * (news - dot(news, along.unsqueeze(2)) * flat.unsqueeze(2))).flatten(3)
        spread = (gain.unsqueeze(3) * news.flatten(3).unsqueeze(2)).sum(4)
        expected = _sums(rows.flatten(3), state["mean"])
        miss = size(report.measured) - size(expected) if self.powers else size(report.measured - expected)
        variance = self.trace(spread + state["doubt"]) + 2 * self.noise
        return Forecast(rows.flatten(3), gain, spread, expected, variance, miss)

    def _ring(self, report: Measurement, forecast: Forecast, inverse: Tensor, gains: State) -> tuple[Tensor, Tensor]:
        """A power puts a sum on a ring. The mean error on it, and the part of `inverse` that the phase wastes."""
        heard, expected = size(report.measured), forecast.expected
        angles = (3 * (forecast.variance / (heard * size(expected))).sqrt()).clamp(max=math.pi).detach() * self.arc
        errors = parts.times(heard * parts.heading(expected), parts.phasor(angles)) - expected
        misfit = dot(errors, _product(inverse, errors)) * gains["temper"].sigmoid()
        chances = (gains["sure"].exp() * angles.cos() - misfit).softmax(3)
        error = total(chances * errors)
        scatter = _product(inverse, errors - error)
        wasted = ((chances * scatter).unsqueeze(3) * scatter.unsqueeze(2)).sum(4) * gains["waste"].sigmoid()
        return error, wasted / (1 + 0.1 * total(dot(wasted, self._inverse(inverse))))

    def correct(self, report: Measurement, state: State, forecast: Forecast, gains: State) -> State:
        """The belief after a report, with the mean's `change`, and the `sums` believed under the average surface."""
        doubt, expected = state["doubt"], forecast.expected
        weight = inverse = self._inverse(doubt + forecast.spread + self.noise * gains["noise"].exp() * self.eye)
        error = report.measured - expected
        if self.powers:
            error, wasted = self._ring(report, forecast, inverse, gains)
            weight = inverse - wasted
        pull = _product(inverse, error)
        follow = _product(_product(doubt, weight), self._inverse(self.eye - _product(forecast.spread, weight)))
        left = doubt - _product(follow, doubt)
        step = pull * (2 * gains["step"].sigmoid())
        change = dot(forecast.gain, step).reshape(-1, 3, 2, self.count)
        learned = dot(_product(weight, forecast.gain), forecast.gain).reshape(-1, 3, 2, self.count).sum(2, keepdim=True)
        mean, variance = state["mean"] + change, 1 - state["known"]
        behind = _product(follow - self.eye, forecast.rows - state["average"])
        return {
            "mean": mean,
            "change": change,
            "variance": variance / (1 + gains["trust"].exp() * learned.relu() / variance),
            "average": forecast.rows + behind,
            "sums": expected + _product(doubt, pull) + _product(forecast.spread, step) + _sums(behind, mean),
            "doubt": (left + left.transpose(2, 3)) / 2,
        }

    def age(self, report: Measurement, belief: State, forecast: Forecast, gains: State, swing: Tensor) -> State:
        """The state one slot on. Any two cascades share a link, so the `swing` of one's phase also turns the others."""
        drift, average = self.drift * (2 * (gains["drift"] / 2).tanh()).exp(), belief["average"]
        first, second = gains["coupling"].split(3, 1)
        turn = (first * swing.roll(1, 1) + second * swing.roll(2, 1)) * parts.quarter_turn(belief["mean"])
        mean = (belief["mean"] * (1 - self.drift * (0.5 + gains["shrink"])) + turn).clamp(-4, 4)
        variance = belief["variance"] + drift * (1 - belief["variance"])
        wander = total(power(report.surface) * drift) * (0.5 * gains["wander"].exp())
        along = forecast.expected * (power(forecast.expected) + 0.01 * forecast.variance).rsqrt()
        doubt = belief["doubt"] + wander * (self.eye - gains["sway"].sigmoid() * along * along.transpose(2, 3))
        # The least change of the mean that makes it agree with the sums.
        lever = average * variance.repeat(1, 1, 1, 2)
        gap = (1 - self.drift / 2) * belief["sums"] - _sums(average, mean)
        lacking = gap / (total(dot(lever, average)) / 2 + 0.01)
        mean = mean + dot(lever, lacking).reshape(-1, 3, 2, self.count)
        flatness = gains["flatness"].sigmoid()
        return {"mean": mean, "average": average, "doubt": doubt, "known": 1 - variance, "flatness": flatness}
