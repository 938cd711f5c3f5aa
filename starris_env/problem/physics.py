"""One slot, from its hops and a design to a `Reception`. The env, the solver and the torch link all call `play`.

    hops ── channel_map ──► hops ── surface ──► effective channels ──► Reception ──► objective, constraints

It runs on NumPy and torch alike, and docs/multi_user.md has the formulas. The scenarios' compiled `fill_rates` are the
fast path of the plain sum rate.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from starris_env.core.arrays import Array, Namespace
from starris_env.problem import functions
from starris_env.problem.access import sdma
from starris_env.problem.own_link import OwnLink, rates_of
from starris_env.problem.reception import Reception, identity, power
from starris_env.surface.coefficients import Coefficients, as_surface, attenuated

_DIAGONAL_LOAD = 1e-14  # keeps a matrix invertible where the noise is lost in rounding


class Design(NamedTuple):
    """What is chosen in a batch of slots, by an action or by a solver."""

    surface: Any  # (..., 2, M): the legal reflection and transmission that are commanded, before any gain
    controls: Mapping[str, Any] = {}  # by their names in `controls.py`; without a precoder it is zero-forcing
    upper_bound: Any = None  # this and the next are what a solver can tell beside its design
    histories: Any = None

    @classmethod
    def of(cls, coefficients: Coefficients, **controls: Any) -> "Design":
        share = {} if coefficients.downlink_share is None else {"downlink_share": coefficients.downlink_share}
        return cls(as_surface(coefficients).mT, share | controls)

    @classmethod
    def joined(cls, designs: list["Design"]) -> "Design":
        """Flat batches, one after another."""
        if len(designs) == 1:
            return designs[0]
        controls = {name: np.concatenate([each.controls[name] for each in designs]) for name in designs[0].controls}
        return cls(np.concatenate([each.surface for each in designs]), controls)

    def select(self, slots: np.ndarray | slice) -> "Design":
        """The surface and the controls of some slots of a flat batch."""
        return Design(self.surface[slots], {name: values[slots] for name, values in self.controls.items()})

    def under(self, access: Any) -> "Design":
        """Flat joint designs for SDMA as designs for another access, with even shares and a silent common stream."""
        if access not in ("rsma", "oma"):
            return self
        precoder = self.controls["precoder"]
        slots, _, users = precoder.shape
        if access == "rsma":
            precoder = np.dstack([precoder, 0 * precoder[..., 0]])
        added = {"precoder": precoder, "common_shares": np.full((slots, users), 1 / users)}
        return self._replace(controls={**self.controls, **added})

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.surface[..., 0, :], self.surface[..., 1, :], self.controls.get("downlink_share"))


class Effective(NamedTuple):
    """The channels under one surface, with any batch axes."""

    downlink: Array  # (..., K, N)
    uplink: Array  # (..., L, N)
    leaks: Array  # (..., K, L)
    echo: Array  # (..., N, N): the self-interference
    noise: Array = 1.0  # (..., K) at the downlink users


class _Amplified(NamedTuple):
    """An active surface within its budget. Powers are over the receivers' noise."""

    surface: Array  # (..., 2, M)
    added_noise: Array  # (..., K) at the downlink users
    spent: Array  # (...)


class Verdict(NamedTuple):
    """What a `Reception` is worth."""

    objective: Array  # (...)
    constraints: Array  # (..., C): the user's, each of which is met where it is at least 0


def _regularised(xp: Namespace, rows: Array, ridge: float) -> Array:
    """rows · rowsᴴ + ridge · I."""
    gram = rows @ rows.conj().mT
    return gram + identity(xp, gram.shape[-1], gram.real) * (_DIAGONAL_LOAD * gram + ridge)


def zero_forcing(xp: Namespace, channels: Array) -> Array:
    """The columns of Hᴴ(HHᴴ + K·I)⁻¹, each at power 1/K."""
    users = channels.shape[-2]
    beams = xp.linalg.solve(_regularised(xp, channels, users), channels).conj().mT
    return beams * (users * power(beams).sum(axis=-2, keepdims=True) + 1e-200) ** -0.5


def _uplink_rates(xp: Namespace, channels: Effective, precoder: Array, powers: Array) -> Array:
    """Behind a linear MMSE receiver a user's rate is -log₂ of its error, which is on the diagonal of (I + AAᴴ)⁻¹."""
    signals = channels.uplink * (powers[..., None] + 1e-300) ** 0.5
    echoes = (channels.echo @ precoder).mT
    arrivals = xp.concat([signals, echoes], axis=-2)
    errors = xp.linalg.inv(_regularised(xp, arrivals, 1)).diagonal(0, -2, -1).real
    return abs(xp.log2(errors[..., : signals.shape[-2]]))


def _downlink_rates(link: Reception, uplink_rates: Array) -> Array:
    """Under the link's access. RSMA and a user's function start from the rates of SDMA."""
    xp, config = link.xp, link.config
    if config.access == "sdma":
        rates = sdma(link)
    else:
        if config.access not in ("noma", "oma"):
            link.rates = xp.concat([sdma(link), uplink_rates], axis=-1)
        rates = functions.call("access", link)
    if config.eavesdroppers:
        served = [user not in config.eavesdroppers for user in range(rates.shape[-1])]
        rates = rates * xp.asarray(served, device=rates.device)
    return rates


def _amplified(config: Any, hops: Any, surface: Array, precoder: Array) -> _Amplified:
    gain, noise, budget = config.amplifier
    energy = gain * power(surface)
    arriving = power(hops.ap_to_surface @ precoder).sum(axis=-1) + noise
    wanted = (energy.sum(axis=-2) * arriving).sum(axis=-1)
    scale = hops.xp.minimum(budget / (wanted + 1e-30 * budget), 1.0)
    noise_gains = (hops.facing_downlink(energy) * power(hops.surface_to_users)).sum(axis=-1)
    return _Amplified(
        surface=surface * ((gain * scale) ** 0.5)[..., None, None],
        added_noise=noise_gains * (noise * scale)[..., None],
        spent=wanted * scale,
    )


def _in_half_duplex(channels: Effective, downlink_share: Array) -> Effective:
    """Each direction spends a whole slot's energy in its share, undisturbed."""
    share = downlink_share[..., None, None]
    return Effective(
        downlink=channels.downlink * (share + 1e-30) ** -0.5,
        uplink=channels.uplink * (1 - share + 1e-30) ** -0.5,
        leaks=0 * channels.leaks,
        echo=0 * channels.echo,
        noise=channels.noise,
    )


def _usual_precoder(xp: Namespace, config: Any, downlink: Array) -> Array:
    if config.SCENARIO == "single-link":  # whose access point sends even where nothing arrives
        return xp.ones_like(downlink)
    return zero_forcing(xp, downlink)


def receive(
    xp: Namespace, config: Any, channels: Effective, chosen: Mapping[str, Array], weights: Array, **known: Any
) -> Reception:
    """The `Reception` under effective channels, with any of its further fields that are `known`."""
    downlink_share = chosen.get("downlink_share")
    if downlink_share is not None:
        channels = _in_half_duplex(channels, downlink_share)
    precoder = chosen.get("precoder")
    if precoder is None:
        precoder = _usual_precoder(xp, config, channels.downlink)
    has_uplink = channels.leaks.shape[-1] > 0
    powers = chosen.get("uplink_powers")
    if powers is None:
        powers = xp.ones_like(channels.uplink[..., 0].real)

    link = Reception(
        xp=xp,
        config=config,
        downlink_channels=channels.downlink,
        uplink_channels=channels.uplink,
        leaks=channels.leaks,
        precoder=precoder,
        uplink_powers=powers,
        common_shares=chosen.get("common_shares"),
        heard=power(channels.downlink @ precoder),
        noise=channels.noise + (power(channels.leaks) * powers[..., None, :]).sum(axis=-1),
        rates=None,
        weights=weights,
        **known,
    )
    up = _uplink_rates(xp, channels, precoder, powers) if has_uplink else link.noise[..., :0]
    down = _downlink_rates(link, up)
    if downlink_share is not None:
        down = down * downlink_share[..., None]
        up = up * (1 - downlink_share[..., None])
    link.rates = xp.concat([down, up], axis=-1) if has_uplink else down
    return link


def _passive(config: Any, commanded: Array) -> Array:
    """What the elements radiate before any amplifier."""
    if config.protocol == "off":
        return 0 * commanded
    return attenuated(commanded) if config.lossy_amplitude else commanded


def _play_own(config: Any, channels: Any, surface: Array, controls: dict[str, Array], weights: Array) -> Any:
    """An `OwnLink`, which has all that the reward needs of a `Reception`."""
    link = OwnLink(channels.xp, config, channels, surface, controls)
    link.rates = rates_of(link, weights.shape[-1])
    link.weights = channels.xp.broadcast_to(weights, link.rates.shape)
    return link


def play(
    config: Any, hops: Any, design: Design, weights: Array, through: Callable[..., Effective] | None = None
) -> Reception:
    """The `Reception` of a design in a batch of slots. The design has all the batch axes, and the hops broadcast.

    `through(hops, surface)` stands in for `hops.effective(surface)`, for a solver that eases or hastens it.
    """
    xp, controls = hops.xp, design.controls
    own = {name: controls[name] for name in config.controls or ()}
    if config.channel_map is not None:
        hops = functions.mapped(config, hops, own, tuple(design.surface.shape[:-2]))
    if config.only_reflects and config.uplink_sides:  # else two users behind it would leak by its reflection
        hops = hops.with_blind_backs()
    surface = _passive(config, design.surface)
    if config.rates is not None:
        return _play_own(config, hops, surface, own, weights)
    through = through or type(hops).effective
    if config.amplifier is None:
        channels = through(hops, surface)
        surface_watts = 0.0
    else:
        if controls.get("precoder") is None:
            unlimited = through(hops, surface * config.amplifier.gain**0.5)
            controls = {**controls, "precoder": zero_forcing(xp, unlimited.downlink)}
        surface, added_noise, spent = _amplified(config, hops, surface, controls["precoder"])
        channels = through(hops, surface)
        channels = channels._replace(noise=channels.noise + added_noise)
        surface_watts = spent * config.noise_watts
    return receive(
        xp, config, channels, controls, weights, hops=hops, surface=surface, controls=own, surface_watts=surface_watts
    )


def constraints_of(link: Reception) -> Array:
    return link.rates[..., :0] if link.config.constraints is None else functions.call("constraints", link)


def judge(link: Reception, checked: bool = True) -> Verdict:
    """With `checked`, a user's function that has given NaN or infinity is named."""
    config = link.config
    objective = functions.call("objective", link)
    constraints = constraints_of(link)
    if checked:
        results = {"objective": objective, "constraints": constraints}
        for setting in config.own_functions:  # the others show in the rates
            functions.check_finite(config, setting, link.xp, results.get(setting, link.rates))
    return Verdict(objective, constraints)


def on_numpy(values: Any) -> np.ndarray:
    """An array's or a tensor's values."""
    return np.asarray(values.detach().cpu().resolve_conj() if hasattr(values, "detach") else values)
