"""Pictures of a flight, seen from above."""

import cmath
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from starris_env.envs.rendering import Renderer
from starris_env.flight.source import Flight
from starris_env.link.scenario import Scenario
from starris_env.simulation.simulator import Simulator

_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00")


def draw_flight(axes: Any, flight: Flight) -> None:
    """The users, the path so far, the surface as a bar, and an arrow to whatever does not fly."""
    state, site = flight.state, flight.site
    path = np.array(flight.path)
    reach = 1.15 * site.half
    surface = state.place if site.surface_flies else site.fixed
    bar = surface + cmath.rect(site.half / 9, state.facing) * np.array([-1j, 1j])
    axes.plot(path.real, path.imag, ".-", color="0.4", lw=1, ms=3)
    axes.plot(bar.real, bar.imag, color="black", lw=4)
    axes.plot(state.place.real, state.place.imag, "x", color="black")
    axes.plot(site.landing.real, site.landing.imag, "s", color="black", mfc="none")
    for number, user in enumerate(state.users):
        axes.plot(user.real, user.imag, "o", color=_COLOURS[number % len(_COLOURS)], ms=9)
    tip = site.fixed / max(abs(site.fixed.real) / reach, abs(site.fixed.imag) / reach, 1)
    name, ends_at = "AP" if site.surface_flies else "surface", [(each.real, each.imag) for each in (tip, 0.65 * tip)]
    axes.annotate(name, *ends_at, ha="center", va="center", arrowprops={"arrowstyle": "->"})
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")


class FlightRenderer(Renderer):
    """The flight beside each user's recent rates."""

    def __init__(self, scenario: Scenario) -> None:
        self._window = self._image = None
        self._figure = Figure(figsize=(9.6, 4.8), dpi=100)
        self._canvas, self._panels = FigureCanvasAgg(self._figure), self._figure.subplots(1, 2)

    def draw(self, simulator: Simulator, recent_rates: Sequence[Any], env: int = 0) -> np.ndarray:
        source: Any = simulator.source
        flight = source.models[env]
        above, rates = self._panels
        above.clear()
        rates.clear()
        draw_flight(above, flight)
        above.set(xlabel="x (m)", ylabel="y (m)", title=f"{simulator.slot} of {flight.episode_slots} slots flown")
        played = np.reshape(recent_rates, (-1, len(flight.state.users))).T
        rates.stackplot(np.arange(simulator.slot - len(recent_rates), simulator.slot), played, colors=_COLOURS)
        rates.set(xlim=(0, flight.episode_slots), xlabel="slot", title="each user's rate (bit/s/Hz)")
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()
