"""The recurrent network for a strong line of sight, which follows a few angles and Doppler shifts through the pilots.

The structure is fixed, and uses the site's plan: where the access point stands, the elevation of all three nodes, and
the square in which each user walks. The believed channels are plane waves. Each user has a chance and a strength for
each direction on a grid, and a loop that follows its phase and Doppler shift. The leak's plane wave is the product of
the two users'. What that misses of the measured leak is scatter, which changes smoothly, so a Kalman filter of five
stages predicts it. The surface aims a beam at each user, wobbles it as a probe, and projects out the predicted leak.

One small recurrent network gives every gain in that, slot by slot: how far to trust each report, how fast to forget,
how the scatter moves, how hard and how fast to wobble, and how much to transmit.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from agents.networks.feedback import parts
from agents.networks.feedback.parts import Measurement, State, conjugate, heading, phasor, power, size, times, total
from starris_env import Config
from starris_env.propagation.geometry import LIGHT_SPEED_MPS, array_columns
from starris_env.single_link.geometry import ELEVATION_RAD, ground_plan

_STAGES = 5
_STAGE_TURN = 0.15  # radians in a slot: the scale of the scatter's speed
_STRENGTH_VARIANCE = 0.1  # before any report
_GAINS = {
    "noise": [0.0, 0.0],  # each pair is for the downlink's user and the uplink's
    "wander": [-11.0, -11.0],
    "forget": [-4.5, -4.5],
    "phase_step": [-0.5, -0.5],
    "doppler_step": [-3.0, -3.0],
    "probe": [0.0, -0.5],
    "probe_step": [2.0, 1.0],
    "lean": [0.0, 0.0],
    "split": [-0.3],
    "leak_noise": [0.0],
    "leak_drift": [-13.0, -11.0, -9.0, -7.0, -5.0],
    "leak_jolt": [0.0] * _STAGES,
    "damping": [-3.0] * (_STAGES - 1),
    "detuning": [-0.5, 0.5, -0.5, 0.5],
}


def _sines(config: Config) -> np.ndarray:
    """`(9, 3)` each node's direction along the rows, with the users at the centre and the edges of their squares."""
    reach_m = config.roam_m * np.array([[0], *[[speed > 0] for speed in config.user_speeds_mps]])
    places = ground_plan(config) + reach_m * np.array(list(itertools.product((0, -1, 1), repeat=2)))[:, None]
    return math.cos(ELEVATION_RAD) * places[..., 1] / np.linalg.norm(places, axis=-1)


def _advance(stages: Tensor, poles: Tensor) -> Tensor:
    """One slot of the scatter's model, in which each stage is turned by its pole and driven by the next."""
    return times(stages, poles) + _STAGE_TURN * pad(stages[..., 1:], (0, 1))


class BeamNet(nn.Module):
    grid: Tensor
    offsets: Tensor
    waves: Tensor
    row_phasors: Tensor
    ap_phasor: Tensor
    noise: Tensor
    shares: Tensor
    eye: Tensor
    shapes: dict[str, tuple[int, ...]]

    def __init__(self, config: Config, width: int) -> None:
        super().__init__()
        self.columns = columns = array_columns(config.num_elements, config.array_columns)
        self.rows, self.delay, sines = config.num_elements // columns, config.csi_delay, _sines(config)
        self.sight, self.ap_sine = 1 / (1 + 10 ** (-(config.rician_k_db or 0) / 10)), float(sines[0, 0])
        grid = torch.tensor(np.linspace(sines.min(0)[1:] - 0.02, sines.max(0)[1:] + 0.02, 4 * columns).T) + self.ap_sine
        offsets = math.pi * (torch.arange(columns) - (columns - 1) / 2)
        rows = 2 * math.pi * math.sin(ELEVATION_RAD) * torch.arange(self.rows)
        wavelengths = config.ap_surface_m * config.carrier_hz / LIGHT_SPEED_MPS
        ap_turn = 2 * math.pi * (wavelengths % 1) + self.ap_sine * offsets[0]
        for name, value in {
            "grid": grid[:, None],  # of the sum of a user's sine and the access point's
            "offsets": offsets[None],
            "waves": phasor(offsets[:, None, None] * grid[:, None, None]),
            "row_phasors": phasor(rows.repeat_interleave(columns)[None]),
            "ap_phasor": phasor(2 * ap_turn.view(1, 1)),
            "noise": 1 / config.pilot_symbols / torch.tensor(config.nominal_rms[:3]).view(3, 1, 1) ** 2,
            "shares": torch.tensor([[[1, 1, 1, 0, 0]], [[1, 0, 0, 1, 1]]]),  # of each Doppler shift in each pole
            "eye": parts.from_real(torch.eye(_STAGES)[:, None]),
        }.items():
            self.register_buffer(name, value.float(), persistent=False)
        self.shapes = dict.fromkeys(("evidence", "strength", "known"), (2, 1, 4 * columns))
        self.shapes |= dict.fromkeys(("doppler", "slip", "wobble"), (2, 1, 1)) | {"phasor": (2, 2, 1)}
        self.shapes |= {"leak": (2, columns), "stages": (2, _STAGES), "doubt": (_STAGES, 2, _STAGES)}
        self.shapes |= {"played": (3, 2, columns), "link": (width, 1), "clock": (1, 1)}
        self.link_in, self.link_mid = parts.SharedLinear(19 + width, width), parts.SharedLinear(width, width)
        self.link_out = parts.GainHead(width, _GAINS)

    def _moments(self, belief: State) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the spread of each user's direction, and its mean strength."""
        chances = belief["evidence"].softmax(3)
        sine = total(chances * self.grid)
        spread = (total(chances * (self.grid - sine) ** 2) + 1e-6).sqrt()
        return sine, spread, self.sight + total(chances * belief["strength"])

    def believed(self, state: State) -> Tensor:
        """`(B, 3, 2, M)` the cascades that a state believes in, up to a complex factor each."""
        downlink, uplink = phasor(self._moments(state)[0] * self.offsets).unbind(1)
        return times(torch.stack([downlink, state["leak"], uplink], 1).repeat(1, 1, 1, self.rows), self.row_phasors)

    def _weigh(self, beams: Tensor, heard: Tensor, noise: Tensor, state: State, gains: State) -> State:
        """Judge each direction by how well it explains the size of what was heard."""
        response = size(times(beams.transpose(2, 3).unsqueeze(4), self.waves).sum(2))
        variance, noise = _STRENGTH_VARIANCE - state["known"], noise * (0.5 * gains["noise"].exp())
        miss, unsure = size(heard) - response * (self.sight + state["strength"]), noise + response**2 * variance
        evidence = state["evidence"] * (1 - gains["forget"].sigmoid())
        evidence = evidence - 4 * (1 + miss * miss / (8 * unsure)).log() - 0.5 * unsure.log()
        return {
            "evidence": evidence - evidence.mean(3, keepdim=True),
            "strength": state["strength"] + variance * response * miss / unsure,
            "known": _STRENGTH_VARIANCE - variance * noise / unsure - gains["wander"].exp(),
        }

    def _filter(self, error: Tensor, energy: Tensor, jolt: Tensor, poles: Tensor, state: State, gains: State) -> State:
        """The scatter's stages after this slot's report, and their covariance in the next slot."""
        fresh = gains["leak_drift"].exp() + gains["leak_jolt"].exp() * jolt
        doubt = state["doubt"] + self.eye * fresh
        first = doubt[:, 0]
        gain = conjugate(first) / (energy * first[:, :1, :1] + self.noise[1] * gains["leak_noise"][:, 0].exp())
        doubt = doubt - times((gain * energy).transpose(1, 2).unsqueeze(3), first.unsqueeze(1))
        doubt = _advance(conjugate(_advance(conjugate(doubt), poles[:, None])).transpose(1, 3), poles[:, None])
        stages = state["stages"] + times(error * energy.sqrt(), gain)
        return {"stages": stages, "doubt": (doubt.transpose(1, 3) + conjugate(doubt)) / 2}

    def _surface(self, aim: Tensor, leak: Tensor, scatter: Tensor, split: Tensor) -> Tensor:
        reflect, uplink = phasor(-aim * self.offsets).unbind(1)
        excess = total(times(uplink, leak)) + scatter * (self.columns / self.rows) ** 0.5
        transmit = split * (uplink - times(excess / total(power(leak) + 0.01), conjugate(leak)))
        return times(parts.lossless(reflect, transmit).repeat(1, 1, 1, self.rows), conjugate(self.row_phasors))

    def forward(self, report: Measurement, state: State) -> tuple[Tensor, State]:
        played = times(report.surface, self.row_phasors).reshape(-1, 3, 2, self.rows, self.columns).sum(3)
        moved = total(power(played - state["played"])) * ((1 - self.sight**2) / self.rows)  # new scatter in each sum
        beams, heard, energy = played[:, ::2], report.measured[:, ::2], total(power(played[:, 1])) / self.rows + 1e-9
        clock = state["clock"] + (total(power(played[:, 0])) > 0)  # counts the reports
        young = 1 / clock.clamp(min=1).unsqueeze(1)

        sine, spread, strength = self._moments(state)
        seen = heading(times(heard, conjugate(total(times(beams, phasor(sine * self.offsets))))))
        slip = times(seen, conjugate(state["phasor"]))[:, :, 1:]
        off_the_wave = report.measured[:, 1] - total(times(played[:, 1], state["leak"]))
        error = off_the_wave - energy.sqrt() * state["stages"][..., :1]
        unsure = (energy * state["doubt"][:, 0, :1, :1].relu() + moved[:, 1] + self.noise[1]).unsqueeze(1)
        features = [
            0.5 * (spread * self.columns).log() + 1,
            2 * strength.clamp(min=0.1).log(),
            (10 * slip).tanh().abs(),
            (30 * state["slip"]).tanh().abs(),
            0.3 * (moved / self.noise + 0.1).log(),
            2 * young,
            size(heard) / (self.rows * self.columns),
            0.3 * young.log() + 1,
            report.self_interference[:, None] - 1,
            0.5 * (power(error[:, None]) / unsure + 0.5).log(),
            0.5 * (unsure / self.noise[1]).log(),
            10 * (sine[:, :1] - self.grid[0].mean()),
        ]
        link = self.link_in(torch.cat([torch.cat(features, 1).flatten(1, 2), state["link"]], 1)).tanh()
        gains = self.link_out(silu(self.link_mid(link)))

        belief = self._weigh(beams, heard, (self.noise + moved)[:, ::2], state, gains)
        sine, spread, strength = self._moments(belief)
        users = heading(torch.lerp(seen, state["phasor"], (1 - young) * (1 - gains["phase_step"].sigmoid())), 1e-6)
        doppler = (state["doppler"] + slip * gains["doppler_step"].sigmoid() * (1 + 8 * young)).clamp(-0.5, 0.5)
        leak = times(times(*(users * strength).unbind(1)), self.ap_phasor / self.sight)
        leak = times(leak, phasor((sine.sum(1) - 2 * self.ap_sine) * self.offsets))

        # The first stage turns with the leak's plane wave, so it can take over whatever that wave's update has moved.
        of_later_stages = gains["damping"].sigmoid(), gains["detuning"]
        damping, detuning = (pad(each.transpose(1, 3)[:, 0], (1, 0)) for each in of_later_stages)
        poles = (1 - damping) * phasor((doppler * self.shares).sum(1) + _STAGE_TURN * detuning)
        jolt = (0.1 * moved[:, 1] / (energy + 1e-3)).unsqueeze(1) * self.eye[:, :1, :1] + 0.2 * young**3
        belief |= self._filter(error, energy, jolt, poles, state, gains)
        taken_over = total(times(played[:, 1], state["leak"] - leak)) / (energy.sqrt() + 1e-3)
        stages, turn = belief["stages"] + self.eye[0, :1] * taken_over, phasor(doppler.sum(1))
        belief["stages"], belief["leak"] = stages, leak = _advance(stages, poles), times(turn, leak)
        for _ in range(self.delay):
            stages, leak = _advance(stages, poles), times(turn, leak)

        wobble = state["wobble"] + gains["probe_step"]
        aim = sine + spread * (gains["probe"].exp() * wobble.cos() + gains["lean"])
        usual_slip = 0.8 * state["slip"] + 0.2 * slip
        belief |= {"phasor": times(users, phasor(doppler)), "doppler": doppler, "slip": usual_slip}
        belief |= {"wobble": wobble, "played": played, "link": 0.7 * state["link"] + 0.2 * link, "clock": clock}
        return self._surface(aim, leak, stages[..., :1], gains["split"][:, 0].sigmoid()), belief
