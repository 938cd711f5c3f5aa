"""Pictures of an own system, which has no scene that we know of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from starris_env.envs.rendering import Renderer
from starris_env.link.scenario import Scenario
from starris_env.simulation.simulator import Simulator


class OwnRenderer(Renderer):
    """The surface's coefficients in the complex plane, beside each user's recent rates."""

    def __init__(self, scenario: Scenario) -> None:
        self._window = self._image = None
        self._figure = Figure(figsize=(9.6, 4.8), dpi=100, layout="constrained")
        self._canvas = FigureCanvasAgg(self._figure)
        self._panels = self._figure.subplots(1, 2)

    def draw(self, simulator: Simulator, recent_rates: Sequence[Any], env: int = 0) -> np.ndarray:
        plane, history = self._panels
        plane.clear()
        for name, values in zip(("reflect", "transmit"), simulator.surface[env].T, strict=True):
            if values.any():
                plane.plot(values.real, values.imag, ".", label=name)
        plane.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal", xlabel="Re", ylabel="Im", title="the surface")
        plane.legend(loc="upper right")

        history.clear()
        rates = np.reshape(recent_rates, (-1, simulator.scenario.num_users))
        history.plot(np.arange(simulator.slot - len(rates), simulator.slot), rates, ".-")
        history.set(xlabel="slot", title="each user's rate")
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()
