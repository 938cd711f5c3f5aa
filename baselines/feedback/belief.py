"""What a batch of episodes has learned about its channels, and the surface that it would play.

There is one Kalman filter for each of the three measured sums. Each holds M + 1 channels: the cascades and the direct
channel, which is zero for the interference and the uplink. Their prior powers and their speed of fading come from the
config. With a user's own channels, set `channel_rms`, `doppler_hz` and `slot_s` to describe them.

A walking user turns all of its channels together, by its Doppler shift. So each filter works in a frame that turns with
them, which a loop keeps locked to the measured phase. The leak is nulled and offers no phase to lock to, but it turns
at the sum of the two users' shifts.
"""

import cmath
import functools
import math

import numpy as np
from scipy.special import j0

from baselines.feedback import kalman, planning
from baselines.feedback.options import Options
from baselines.oracle.hardware.goal import Goal
from starris_env import Config
from starris_env.core import checks
from starris_env.core.jit import kernel
from starris_env.core.phasors import power
from starris_env.propagation import draws
from starris_env.propagation.geometry import array_columns, doppler_spread_hz
from starris_env.single_link.feedback import Feedback
from starris_env.single_link.geometry import Geometry, ground_plan

_FIRST_TRANSMIT = 0.1
_RENEWAL_RANGE = 1e-9, 0.9  # at 0, rounding would in the end make a variance negative
_LOCKING_GAIN, _LOCKING_SLOTS = 4.0, 60  # the Doppler loops begin this much faster, for about so long
_MOMENTUM_KEPT = 0.9
_ANGLES_PER_COLUMN = 6
_FAN_REACH = 1.5  # in units of roam_m: past the corners of a user's square

_Arrays = tuple[np.ndarray, ...]


@kernel
def _absorb(
    state: _Arrays, shown: _Arrays, priors: np.ndarray, renewals: np.ndarray, is_power: bool, constants: tuple
) -> None:
    means, covariances, frames, momenta = state
    reflect, transmit, measured = shown
    noise, doubt, turning, doppler_gain, leak_momentum = constants
    weights = np.empty(means.shape[2], np.complex128)
    for i in range(len(means)):
        phases, shifts = frames[i, 0], frames[i, 1]
        for k in range(3):
            mean, covariance = means[i, k], covariances[i, k]
            weights[:-1] = (transmit[i] if k else reflect[i]).conjugate()
            weights[-1] = k == 0  # only the downlink has a direct path
            value = measured[i, k] if is_power else measured[i, k] * cmath.rect(1.0, -phases[k])
            expected, miss, variance = kalman.measure(mean, covariance, weights, value, noise, is_power, doubt)
            kalman.age(mean, covariance, priors[k], renewals[k], turning)
            if k != 1:
                shifts[k] += doppler_gain * (miss * expected.conjugate()).imag / (power(expected) + variance)
            elif leak_momentum:
                gain = leak_momentum * miss / (kalman.inner(weights, weights).real + 1e-9)
                momenta[i] = _MOMENTUM_KEPT * momenta[i] + gain * weights
                mean += momenta[i]
        shifts[1] = shifts[0] + shifts[2]
        phases += shifts


def _renewals(config: Config) -> np.ndarray:
    """The share of the downlink's, the interference's and the uplink's power that is new in each slot."""
    speeds_mps = 0, *config.user_speeds_mps
    spreads_hz = [doppler_spread_hz(speed, config.carrier_hz, config.doppler_hz) for speed in speeds_mps]
    if config.fading == "independent":
        return np.ones(3)
    ap, user1, user2 = j0(2 * np.pi * config.slot_s * np.array(spreads_hz))
    return 1 - np.array([ap * user1, user1 * user2, ap * user2]) ** 2


class Belief:
    """The filters of `episodes` episodes that run in step. Index 0 is the downlink, 1 the interference, 2 the uplink.

    Attributes:
        means: `(episodes, 3, M + 1)`, for the slot after the newest report, in the turning frames.
        covariances: `(episodes, 3, 2M + 2, 2M + 2)` of their real and imaginary parts.
        frames: `(episodes, 2, 3)`: each frame's phase, and its Doppler shift in radians a slot.
        expected: `(episodes, 3)` powers that the planned surface is expected to give.
    """

    def __init__(self, config: Config, options: Options, episodes: int) -> None:
        count, self.config, self.options = config.num_elements, config, options
        checks.fits_in_memory(
            f"tracking {count:,} elements in {episodes} episode(s)",
            (episodes + 1) * 24 * (2 * count + 2) ** 2,
            "use fewer elements or episodes",
        )
        self.priors = np.zeros((3, count + 1))
        self.priors[:, :count] = np.square(config.nominal_rms[:3])[:, None]
        self.priors[0, count] = config.nominal_rms[3] ** 2
        self._powers = self.priors.sum(axis=1) + 1e-300
        self.renewals = np.clip(_renewals(config) * (options.drift, options.leak_drift, options.drift), *_RENEWAL_RANGE)
        self.means = np.zeros((episodes, 3, count + 1), complex)
        self.covariances = np.tile([np.diag(np.repeat(prior / 2, 2)) for prior in self.priors], (episodes, 1, 1, 1))
        self.frames, self.expected = np.zeros((episodes, 2, 3)), np.zeros((episodes, 3))
        self.reports = 0
        self._momenta = np.zeros((episodes, count + 1), complex)
        self._key = draws.seed_keys([options.seed])
        self._plans = np.tile([[1 + 0j], [0]], (episodes, 1, count + 1))
        self._plans[..., :count] = self._noise(-1)[1:].reshape(2, count) * [[1], [_FIRST_TRANSMIT]]

    @functools.cached_property
    def _reward(self) -> Goal:
        return Goal.of(self.config.weights, self.config.floors, self.config.qos_penalty)

    def _noise(self, slot: int) -> np.ndarray:
        real, imag = draws.normals(self._key, slot, 2 * self.config.num_elements + 1)[0].astype(float)
        return real + 1j * imag

    def absorb(self, report: Feedback) -> None:
        """Learn from one slot's reports, and move on to the next slot."""
        options, is_power = self.options, self.config.feedback == "powers"
        doppler_gain = options.doppler_gain * (1 + _LOCKING_GAIN * math.exp(-self.reports / _LOCKING_SLOTS))
        constants = 1 / self.config.pilot_symbols, options.doubt, options.turning, doppler_gain, options.leak_momentum
        state = self.means, self.covariances, self.frames, self._momenta
        shown = report.coefficients.reflect, report.coefficients.transmit, report.measured.astype(complex)
        _absorb(state, shown, self.priors, self.renewals, is_power, constants)
        self.reports += 1

    def unknown_shares(self) -> np.ndarray:
        """`(episodes, 3)`: the variance of each filter's error, over the channels' nominal power."""
        return np.einsum("...ii", self.covariances) / self._powers

    def plan(self, self_interference: np.ndarray) -> None:
        """Improve the surface for what is believed now."""
        options = self.options
        state = self.means, self.covariances, self._plans
        planning.improve(
            state, self_interference, self._reward, options.optimism, options.caution, options.iterations, self.expected
        )

    def actions(self, slot: int, probing: np.ndarray) -> np.ndarray:
        """The planned surfaces with this slot's probe, of the three sizes that `planning.probed_actions` describes."""
        state = self.means, self.covariances, self._plans
        return planning.probed_actions(state, self._noise(slot), probing, self.options.focus)


@kernel
def _keep_beams(state: _Arrays, waves: np.ndarray, columns: np.ndarray, noises: tuple[float, float]) -> None:
    means, covariances, renewals, picks = state
    ap, count = waves[0, 0], waves.shape[2]
    for i in range(len(means)):
        for user in range(2):
            own = means[i, 2 * user, :count] * ap.conjugate()
            picks[i, user] = np.argmax(np.array([power(kalman.inner(wave, own)) for wave in waves[1 + user]]))
        user1, user2 = waves[1, picks[i, 0]], waves[2, picks[i, 1]]
        for k, beam in enumerate((ap * user1, user1 * user2, ap * user2)):
            sight = beam * (kalman.inner(beam, means[i, k]) / count)
            means[i, k, :count] += (1 / math.sqrt(1 - renewals[k]) - 1) * sight
            turned, steered = 1j * noises[0] * sight, 1j * noises[1] * columns * sight
            kalman.add_outer(covariances[i, k], turned, turned, steered, steered)


class BeamBelief(Belief):
    """A belief for Rician links, where most of each cascade is a product of two plane waves.

    The access point's direction is known, and each user's lies in the fan that its square allows. So the prior puts
    most of the power into a few dimensions, which a few slots measure. In every slot each user's angle is the one whose
    beam best fits the mean. Only the scattered rest is then forgotten at the speed of the fading, while the beam is
    kept, with a little doubt added about its phase and its angle.
    """

    def __init__(self, config: Config, options: Options, episodes: int) -> None:
        super().__init__(config, options, episodes)
        count, columns = config.num_elements, array_columns(config.num_elements, config.array_columns)
        plan = ground_plan(config)
        sideways = plan[:, ::-1] * (-1, 1) / np.linalg.norm(plan, axis=1, keepdims=True)
        reach_m = _FAN_REACH * config.roam_m * (np.array([0, *config.user_speeds_mps]) > 0)
        places = plan + np.linspace(-1, 1, _ANGLES_PER_COLUMN * columns)[:, None, None] * reach_m[:, None] * sideways
        self._azimuths_rad = np.arctan2(places[:, 1:, 1], places[:, 1:, 0])
        self._waves = ap, user1, user2 = Geometry(config).line_of_sight(places).swapaxes(0, 1).copy()
        self._columns = np.arange(count) % columns - (columns - 1) / 2
        self._picks = np.zeros((episodes, 2), np.int64)

        in_sight = config.rician_share / (1 + 10 ** (-(config.rician_k_db or 0) / 10)) ** 2  # of a cascade's power
        for k, beams in enumerate((ap * user1, (user1[::3, None] * user2[::3]).reshape(-1, count), ap * user2)):
            parts = np.concatenate([beams, 1j * beams]).view(float)
            cascades = self.covariances[:, k, :-2, :-2]
            cascades += in_sight * (self.priors[k, 0] * parts.T @ parts / len(parts) - cascades)
        self.priors[:, :count] *= 1 - in_sight

    @property
    def angles_rad(self) -> np.ndarray:
        """`(episodes, 2)` the users' azimuths from the surface's normal."""
        return self._azimuths_rad[self._picks, [0, 1]]

    def absorb(self, report: Feedback) -> None:
        super().absorb(report)
        noises = self.options.phase_noise, self.options.angle_noise
        _keep_beams((self.means, self.covariances, self.renewals, self._picks), self._waves, self._columns, noises)
