"""Pictures of a running link: the scene, the surface, and the rates against their floors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from starris_env.config import Config
from starris_env.geometry import ground_plan
from starris_env.simulator import Simulator

DOWNLINK, UPLINK, LEAK = "#0072B2", "#E69F00", "#CC3311"


class Renderer:
    """Builds the figure once, and moves its artists for each frame."""

    def __init__(self, config: Config) -> None:
        self._window: Any = None
        self._figure = Figure(figsize=(9.6, 5.44), dpi=100)
        self._canvas = FigureCanvasAgg(self._figure)
        self._axes = self._figure.subplot_mosaic(
            [["scene", "split"], ["scene", "phases"], ["rates", "rates"]],
            width_ratios=(2, 3),
            gridspec_kw={"left": 0.07, "right": 0.98, "top": 0.89, "bottom": 0.09, "hspace": 0.62, "wspace": 0.2},
        )
        self._name = f"{config.protocol.upper()}, M = {config.num_elements}"
        self._title = self._figure.suptitle("")
        self._build_scene(config)
        self._build_surface(config.num_elements)
        self._build_rates()

    def _build_scene(self, config: Config) -> None:
        axes, self._plan = self._axes["scene"], ground_plan(config)
        margin = 0.3 * np.abs(self._plan).max() + config.roam_m * config.users_move
        (bottom, left), (top, right) = self._plan.min(axis=0) - margin, self._plan.max(axis=0) + margin
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="m", ylabel="m")
        axes.axhspan(0, top, color=DOWNLINK, alpha=0.07, lw=0)
        axes.axhspan(bottom, 0, color=UPLINK, alpha=0.1, lw=0)
        axes.plot([-margin / 2, margin / 2], [0, 0], color="black", lw=5, zorder=4)
        axes.annotate("STAR-RIS", (margin / 2, 0), (6, -11), textcoords="offset points", fontsize=8)
        styles = (("downlink", DOWNLINK, "-"), ("direct", DOWNLINK, ":"), ("uplink", UPLINK, "-"), ("leak", LEAK, "--"))
        self._paths = [axes.plot([], [], line, color=colour, label=label)[0] for label, colour, line in styles]
        self._nodes = axes.plot([], [], "o", color="black", zorder=5)[0]
        self._labels = [
            axes.annotate(name, (0, 0), offset, textcoords="offset points", ha="center", fontsize=8)
            for name, offset in (("AP", (0, 7)), ("user 1", (-4, 7)), ("user 2", (0, -13)))
        ]
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=7, frameon=False, columnspacing=1)

    def _build_surface(self, count: int) -> None:
        split, phases = self._axes["split"], self._axes["phases"]
        edges, size = np.arange(count + 1) - 0.5, 4 if count <= 256 else 1
        self._reflected = split.stairs(np.zeros(count), edges, fill=True, color=DOWNLINK, label="reflect", zorder=2)
        split.axhspan(0, 1, color=UPLINK, lw=0, label="transmit")
        split.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="energy split")
        split.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=2, fontsize=8, frameon=False)
        self._phases = [phases.plot([], [], "o", color=colour, ms=size)[0] for colour in (DOWNLINK, UPLINK)]
        phases.set(xlim=edges[[0, -1]], ylim=(-3.6, 3.6), ylabel="phase", xlabel="element")
        phases.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])

    def _build_rates(self) -> None:
        axes = self._axes["rates"]
        links = (("downlink", DOWNLINK), ("uplink", UPLINK))
        self._rates = [axes.plot([], [], ".-", color=colour, ms=3, label=name)[0] for name, colour in links]
        self._floors = [axes.axhline(0, color=colour, ls="--", lw=1, label=f"{name} floor") for name, colour in links]
        axes.set(xlabel="slot", ylabel="bit/s/Hz")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 0.97), ncols=4, fontsize=8, frameon=False)

    def draw(self, simulator: Simulator, recent_rates: Sequence[tuple[float, float]]) -> np.ndarray:
        """The first env after its last step, as `(height, width, 3)` uint8."""
        positions = getattr(simulator.source, "positions", None)
        ap, user1, user2 = nodes = (self._plan if positions is None else positions[0])[:, ::-1]
        aside = np.array([0.02 * np.abs(nodes).max(), 0])  # keeps the uplink's path off the downlink's
        routes = ([ap, (0, 0), user1], [ap, user1], [user2, aside, ap + aside], [user2, -aside, user1 - aside])
        for path, route in zip(self._paths, routes, strict=True):
            path.set_data(*np.transpose(route))
        self._nodes.set_data(*nodes.T)
        for label, node in zip(self._labels, nodes, strict=True):
            label.xy = node

        surface = simulator.surface[0]
        energy = np.abs(surface) ** 2
        timed = simulator.config.protocol == "ts"  # there the split is in time
        self._reflected.set_data(energy[:, 0] * (simulator.share[0] if timed else 1))
        for side, dots in enumerate(self._phases):
            active = np.flatnonzero(energy[:, side] > 1e-9)
            dots.set_data(active, np.angle(surface[active, side]))

        rates, floors = np.reshape(recent_rates, (-1, 2)), simulator.floors[0]
        first = simulator.slot - len(rates)
        for side in range(2):
            self._rates[side].set_data(np.arange(first, simulator.slot), rates[:, side])
            self._floors[side].set_ydata([floors[side]] * 2)
        top = max(np.ceil(1.1 * max(rates.max(initial=0), *floors)), 1)
        self._axes["rates"].set(xlim=(first - 0.5, max(simulator.slot, 20)), ylim=(0, top))
        latest = f": downlink {rates[-1, 0]:.2f}, uplink {rates[-1, 1]:.2f} bit/s/Hz" if len(rates) else ""
        self._title.set_text(f"{self._name}, {simulator.slot} slots played{latest}")
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()

    def show(self, frame: np.ndarray, fps: int) -> None:
        """Put a frame in a window, at most `fps` times a second."""
        import pygame

        if self._window is None:
            pygame.display.init()
            pygame.display.set_caption("starris")
            self._window, self._clock = pygame.display.set_mode(frame.shape[1::-1]), pygame.time.Clock()
        self._window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        if self._window is not None:
            import pygame

            pygame.display.quit()
            self._window = None
