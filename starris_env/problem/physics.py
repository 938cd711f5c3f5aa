"""One slot, from its hops and a design to a `Reception`. The env, the solver and the torch link all call `play`.

    hops ── channel_map ──► hops ── surface ──► effective channels ──► Reception ──► objective, constraints

It runs on NumPy and torch alike, and docs/multi_user.md has the formulas. The scenarios' compiled `fill_rates` are the
fast path of the plain sum rate.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from starris_env.problem import functions
from starris_env.problem.access import sdma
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

    def select(self, slots: np.ndarray | slice) -> "Design":
        """The surface and the controls of some slots of a flat batch."""
        return Design(self.surface[slots], {name: values[slots] for name, values in self.controls.items()})

    def under(self, access: Any) -> "Design":
        """Flat joint designs for SDMA as designs for another access, with even shares and a silent common stream."""
        if access not in ("rsma", "oma"):
            return self
        slots, _, users = (precoder := self.controls["precoder"]).shape
        precoder = np.dstack([precoder, 0 * precoder[..., 0]]) if access == "rsma" else precoder
        added = {"precoder": precoder, "common_shares": np.full((slots, users), 1 / users)}
        return self._replace(controls={**self.controls, **added})

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.surface[..., 0, :], self.surface[..., 1, :], self.controls.get("downlink_share"))


class Effective(NamedTuple):
    """The channels under one surface, with any batch axes."""

    downlink: Any  # (..., K, N)
    uplink: Any  # (..., L, N)
    leaks: Any  # (..., K, L)
    echo: Any  # (..., N, N): the self-interference
    noise: Any = 1.0  # (..., K) at the downlink users


def _regularised(xp: Any, rows: Any, ridge: float) -> Any:
    """rows · rowsᴴ + ridge · I."""
    gram = rows @ rows.conj().mT
    return gram + identity(xp, gram.shape[-1], gram.real) * (_DIAGONAL_LOAD * gram + ridge)


def zero_forcing(xp: Any, channels: Any) -> Any:
    """The columns of Hᴴ(HHᴴ + K·I)⁻¹, each at power 1/K."""
    users = channels.shape[-2]
    beams = xp.linalg.solve(_regularised(xp, channels, users), channels).conj().mT
    return beams * (users * power(beams).sum(axis=-2, keepdims=True) + 1e-200) ** -0.5


def _uplink_rates(xp: Any, uplink: Any, echoes: Any) -> Any:
    """Behind a linear MMSE receiver a user's rate is -log₂ of its error, which is on the diagonal of (I + AAᴴ)⁻¹."""
    errors = xp.linalg.inv(_regularised(xp, xp.concat([uplink, echoes], axis=-2), 1)).diagonal(0, -2, -1).real
    return abs(xp.log2(errors[..., : uplink.shape[-2]]))


def _amplified(config: Any, hops: Any, surface: Any, precoder: Any) -> tuple[Any, Any, Any]:
    """An active surface within its budget, the noise that it adds at each user, and the power that it spends."""
    xp, (gain, noise, budget) = hops.xp, config.amplifier
    energy = gain * power(surface)
    wanted = (energy.sum(axis=-2) * (power(hops.ap_to_surface @ precoder).sum(axis=-1) + noise)).sum(axis=-1)
    scale = xp.minimum(budget / (wanted + 1e-30 * budget), 1.0)
    added = (hops.facing_downlink(energy) * power(hops.surface_to_users)).sum(axis=-1) * (noise * scale)[..., None]
    return surface * ((gain * scale) ** 0.5)[..., None, None], added, wanted * scale


def receive(xp: Any, config: Any, channels: Effective, chosen: Mapping[str, Any], weights: Any, **known: Any) -> Any:
    """The `Reception` under effective channels, with any of its further fields that are `known`.

    In half duplex each direction spends a whole slot's energy in its share, undisturbed.
    """
    downlink, uplink, leaks, echo, noise = channels
    precoder, powers, time = chosen.get("precoder"), chosen.get("uplink_powers"), chosen.get("downlink_share")
    users, senders = leaks.shape[-2:]
    if time is not None:
        time = time[..., None]
        downlink, uplink = downlink * (time[..., None] + 1e-30) ** -0.5, uplink * (1 - time[..., None] + 1e-30) ** -0.5
        leaks, echo = 0 * leaks, 0 * echo
    if precoder is None:  # the single link's access point sends even where nothing arrives
        precoder = xp.ones_like(downlink) if config.SCENARIO == "single-link" else zero_forcing(xp, downlink)
    powers = xp.ones_like(uplink[..., 0].real) if powers is None else powers
    heard, noise = power(downlink @ precoder), noise + (power(leaks) * powers[..., None, :]).sum(axis=-1)
    shares = chosen.get("common_shares")
    link = Reception(
        xp, config, downlink, uplink, leaks, precoder, powers, shares, heard, noise, None, weights, **known
    )
    down: Any
    down, up = None if config.access in ("noma", "oma") else sdma(link), noise[..., :0]
    if senders:
        up = _uplink_rates(xp, uplink * (powers[..., None] + 1e-300) ** 0.5, (echo @ precoder).mT)
    if config.access != "sdma":
        link.rates = None if down is None else xp.concat([down, up], axis=-1)
        down = functions.call("access", link)
    if config.eavesdroppers:
        down = down * xp.asarray([k not in config.eavesdroppers for k in range(users)], device=down.device)
    link.rates = xp.concat([down, up] if time is None else [down * time, up * (1 - time)], axis=-1) if senders else down
    return link


def play(config: Any, hops: Any, design: Design, weights: Any, through: Callable[..., Effective] | None = None) -> Any:
    """The `Reception` of a design in a batch of slots. The design has all the batch axes, and the hops broadcast.

    `through(hops, surface)` stands in for `hops.effective(surface)`, for a solver that eases or hastens it.
    """
    xp, controls, through = hops.xp, design.controls, through or type(hops).effective
    own = {name: controls[name] for name in config.controls or ()}
    if config.channel_map is not None:
        hops = functions.mapped(config, hops, own, tuple(design.surface.shape[:-2]))
    surface, spent = 0 * design.surface if config.protocol == "off" else design.surface, 0.0
    surface = attenuated(surface) if config.lossy_amplitude else surface
    if config.amplifier is None:
        channels = through(hops, surface)
    else:
        if controls.get("precoder") is None:
            unlimited = through(hops, surface * config.amplifier[0] ** 0.5)
            controls = {**controls, "precoder": zero_forcing(xp, unlimited.downlink)}
        surface, added, spent = _amplified(config, hops, surface, controls["precoder"])
        channels = through(hops, surface)
        channels, spent = channels._replace(noise=channels.noise + added), spent * config.noise_watts
    return receive(
        xp, config, channels, controls, weights, hops=hops, surface=surface, controls=own, surface_watts=spent
    )


def judge(link: Reception, checked: bool = True) -> tuple[Any, Any]:
    """The objective `(...)`, and the values `(..., C)` of the user's constraints, each of which is met from 0 up."""
    values = {"access": link.rates, "objective": functions.call("objective", link), "constraints": link.rates[..., :0]}
    if link.config.constraints is not None:
        values["constraints"] = functions.call("constraints", link)
    for setting in link.config.own_functions if checked else ():
        functions.check_finite(link.config, setting, link.xp, values.get(setting, link.rates))
    return values["objective"], values["constraints"]


def on_numpy(values: Any) -> np.ndarray:
    """An array's or a tensor's values."""
    return np.asarray(values.detach().cpu().resolve_conj() if hasattr(values, "detach") else values)
