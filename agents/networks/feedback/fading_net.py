"""The recurrent network for channels that fade on their own at each element, from pilots or from powers.

The structure is fixed. `Tracker` holds a belief about the three cascades. The reflection co-phases the believed
downlink, and the transmission moves towards co-phasing the believed uplink. Each gets a probe, whose signs run through
a fixed sequence. Then the believed leak is projected out of the transmission. With powers a small leak is let through,
turned by 108° in each slot, because at a perfect null a power does not tell which way the leak drifts.

Every gain in that is learned. One small network looks at the link as a whole, and says how far to trust each report.
Another runs on each element with the same weights and a small memory. It says how fast the element's channels fade, how
one cascade's turn shows in the other two, how much the element transmits, how hard it probes, and how much of the leak
it cancels.
"""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from agents.networks.feedback import parts, tracker
from agents.networks.feedback.parts import (
    GainHead,
    Measurement,
    SharedLinear,
    State,
    dot,
    heading,
    phasor,
    power,
    times,
    total,
)
from starris_env import Config

_MEMORY = 4
_LINK_GAINS = {"hold": [0.2], "caution": [-5.0]}
_ELEMENT_GAINS = {
    "split": [-0.2],
    "pull": [-1.7],
    "transmit_probe": [-3.8, -3.8],  # of the size and of the phase
    "recall": [-0.4],  # of the last slot's transmit probe
    "reflect_probe": [-0.5],
    "null": [0.0],
    "memory": [0.0] * _MEMORY,
}


def _probe_signs(count: int) -> Tensor:
    """A Legendre sequence of at least this length: signs whose cyclic shifts are all but orthogonal."""
    length = next(n for n in itertools.count(count) if n % 4 == 3 and all(n % d for d in range(2, math.isqrt(n) + 1)))
    return torch.ones(length).index_fill(0, torch.arange(length) ** 2 % length, -1)


def _phase_of(z: Tensor) -> Tensor:
    """z / |z|, or 1 for a zero. Its gradient is kept from growing without bound near zero."""
    fixed = z.detach()
    return heading(heading(fixed + z.new_tensor([[1e-3], [0.0]])) + (z - fixed) * (power(fixed) + 0.03).rsqrt())


class FadingNet(nn.Module):
    signs: Tensor
    shifts: Tensor

    def __init__(self, config: Config, width: int) -> None:
        super().__init__()
        self.tracker, count = tracker.Tracker(config), config.num_elements
        self.register_buffer("signs", _probe_signs(count), persistent=False)
        shifts = torch.tensor([[0], [len(self.signs) // 2], [len(self.signs) // 4]]) + torch.arange(count)
        self.register_buffer("shifts", shifts, persistent=False)
        self.shapes = self.tracker.shapes | {"transmit": (2, count), "turn": (1, count), "probe": (2, count)}
        self.shapes |= {"memory": (_MEMORY, count), "link": (width, 1), "clock": (1, 1)}
        power_gains = tracker.POWER_GAINS | {"offset": [-0.3]} if self.tracker.powers else {}
        link_gains = tracker.LINK_GAINS | _LINK_GAINS | power_gains
        self.link_in, self.link_out = SharedLinear(23 + width, width), GainHead(width, link_gains)
        self.element_in, self.context = SharedLinear(13 + _MEMORY, width), SharedLinear(width, width)
        self.element_mid, self.element_out = (
            SharedLinear(width, width),
            GainHead(width, tracker.ELEMENT_GAINS | _ELEMENT_GAINS),
        )

    def believed(self, state: State) -> Tensor:
        """`(B, 3, 2, M)` the cascades that a state believes in."""
        return state["mean"]

    def _link(self, report: Measurement, state: State, forecast: tracker.Forecast) -> Tensor:
        noise, strength = self.tracker.noise, power(forecast.expected)
        powers = torch.cat([forecast.variance, self.tracker.trace(state["doubt"]), strength, power(report.measured)], 2)
        each = [
            0.4 * (powers / (2 * noise) + 0.5).log() - 1,
            4 * state["known"].mean(3, keepdim=True) - 2,
            (forecast.miss * forecast.variance.rsqrt()).clamp(-4, 4),
            3 * (strength / self.tracker.count**2 + 1e-4).sqrt(),
        ]
        young = 3 * (-state["clock"] * (2 / self.tracker.count)).exp()
        features = [torch.cat(each, 2).flatten(1, 2), report.self_interference - 1, young, state["link"]]
        return self.link_in(torch.cat(features, 1)).tanh()

    def _surface(self, belief: State, state: State, gains: State) -> tuple[Tensor, State]:
        """The surface to play, and what the next slot must know of it."""
        gains = {name: value.flatten(1, 2) for name, value in gains.items()}
        (downlink, leak, uplink), variances = parts.conjugate(belief["mean"]).unbind(1), (1 - belief["known"]).unbind(1)
        signs = self.signs[(state["clock"].long() + self.shifts) % len(self.signs)]
        transmit_signs, reflect_signs = signs.split([2, 1], 1)
        turn = gains["hold"].tanh() * state["turn"] + reflect_signs * variances[0].sqrt() * gains["reflect_probe"].exp()
        move = gains["pull"].sigmoid() * (gains["split"].sigmoid() * heading(uplink, 0.3) - state["transmit"])
        probe = times(transmit_signs * gains["transmit_probe"].exp(), _phase_of(uplink))
        move = move + probe - gains["recall"].sigmoid() * state["probe"]
        excess = total(times(state["transmit"] + move, belief["mean"][:, 1]))
        if self.tracker.powers:
            vague = total(power(move) * variances[1]) + (self.tracker.trace(belief["doubt"]) + self.tracker.noise)[:, 1]
            excess = excess - phasor(state["clock"] % 10 * (0.6 * math.pi)) * (gains["offset"].exp() * vague.sqrt())
        share = gains["null"].sigmoid()
        reach = total(share * (power(leak) + gains["caution"].exp() * variances[1]))
        transmit = state["transmit"] + move - share * times(excess / reach, leak)
        surface = parts.lossless(times(phasor(turn), _phase_of(downlink)), transmit)
        return surface, {"transmit": surface[:, 1], "turn": turn, "probe": probe}

    def forward(self, report: Measurement, state: State) -> tuple[Tensor, State]:
        forecast = self.tracker.forecast(report, state)
        link = self._link(report, state, forecast)
        gains = self.link_out(link)
        belief = self.tracker.correct(report, state, forecast, gains)

        mean, sizes = belief["mean"], (power(belief["mean"]) + 1e-2).sqrt()
        ways = mean, parts.quarter_turn(mean)
        growth, swing = ((3 * dot(belief["change"], way) / (sizes + 0.2)).tanh() for way in ways)
        each = torch.cat([2 * sizes - 1.5, 4 * belief["variance"] - 2, 3 * growth, 3 * swing.abs()], 1).flatten(1, 2)
        hidden = self.element_in(torch.cat([each, 4 * power(state["transmit"]), state["memory"]], 1))
        gains |= self.element_out(silu(self.element_mid(silu(hidden + self.context(link)))))
        belief = self.tracker.age(report, belief, forecast, gains, swing / 3)
        if self.tracker.powers:  # no power tells the channels' common phase, so a small first guess picks one
            guess = 0.05 * parts.from_real(self.signs[None, : self.tracker.count])
            belief["mean"] = belief["mean"] + guess * (state["clock"].unsqueeze(1) < 2)

        surface, played = self._surface(belief, state, gains)
        memory = 0.9 * state["memory"] + 0.2 * gains["memory"].flatten(1, 2).tanh()
        own = {"memory": memory, "link": 0.7 * state["link"] + 0.2 * link, "clock": state["clock"] + 1}
        return surface, belief | played | own
