"""Pictures of a running link: the scene, the surface, and the rates against their floors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from starris_env.link.scenario import Scenario, Scene
from starris_env.link.settings import LinkSettings
from starris_env.simulation.simulator import Simulator

DOWNLINK, UPLINK, LEAK = "#0072B2", "#E69F00", "#CC3311"
_PATH_STYLES = {"downlink": (DOWNLINK, "-"), "direct": (DOWNLINK, ":"), "uplink": (UPLINK, "-"), "leak": (LEAK, "--")}


def _plan(scene: Scene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, the surfaces and their normals in the picture's axes. Without places, the surface faces up."""
    if scene.surfaces is None:
        return scene.places[:, ::-1], np.zeros((1, 2)), np.array([[0.0, 1.0]])
    return scene.places, scene.surfaces[:, :2], scene.surfaces[:, 2:]


def _routes(scene: Scene, config: LinkSettings) -> dict[str, list[list[Any]]]:
    """The corners of each kind's paths."""
    nodes, surfaces, _ = _plan(scene)
    ap, *users = nodes
    aside = np.array([0.02 * np.abs(nodes - surfaces[0]).max(), 0])  # keeps the uplink's paths off the downlink's
    routes: dict[str, list[list[Any]]] = {kind: [] for kind in _PATH_STYLES}
    is_behind = np.reshape(config.downlink_sides + config.uplink_sides, (len(users), -1))
    for surface, via in enumerate(surfaces):
        reached = [user for user in range(len(users)) if not (config.only_reflects and is_behind[user, surface])]
        receivers = [users[user] for user in reached if user < scene.num_downlink]
        senders = [users[user] for user in reached if user >= scene.num_downlink]
        routes["downlink"] += [[ap, via, user] for user in receivers]
        routes["uplink"] += [[user, via + aside, ap + aside] for user in senders]
        routes["leak"] += [[sender, via - aside, user - aside] for sender in senders for user in receivers]
    if not config.removed_hops:
        pass_planes = getattr(config, "far_side_blockage_db", None) is not None
        routes["direct"] = [
            [ap, user] for user, side in zip(users, scene.sides, strict=True) if pass_planes or not side
        ]
    return routes


class Renderer:
    """Builds the figure once, and moves its artists for each frame."""

    def __init__(self, scenario: Scenario) -> None:
        config, scene = scenario.config, scenario.scene(None)
        self._config = config
        self._window: Any = None
        self._image: Any = None
        self._figure = Figure(figsize=(9.6, 5.44), dpi=100)
        self._canvas = FigureCanvasAgg(self._figure)
        self._axes = self._figure.subplot_mosaic(
            [["scene", "split"], ["scene", "phases"], ["rates", "rates"]],
            width_ratios=(2, 3),
            gridspec_kw={"left": 0.07, "right": 0.98, "top": 0.89, "bottom": 0.09, "hspace": 0.62, "wspace": 0.2},
        )
        self._name = f"{config.protocol.upper()}, M = {config.num_elements}"
        self._title = self._figure.suptitle("")
        self._build_scene(scene)
        self._build_surface(config.num_elements)
        self._build_rates(scene)

    def _build_scene(self, scene: Scene) -> None:
        axes = self._axes["scene"]
        nodes, surfaces, normals = _plan(scene)
        centres = surfaces if scene.surfaces is None else nodes[1:]
        corners = np.concatenate([nodes[:1], surfaces, centres - scene.reach_m, centres + scene.reach_m])
        margin = 0.2 * np.abs(corners - surfaces[0]).max()
        (left, bottom), (right, top) = corners.min(axis=0) - margin, corners.max(axis=0) + margin
        labels = ("m", "m") if scene.surfaces is None else ("x (m)", "y (m)")
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel=labels[0], ylabel=labels[1])
        axes.set_facecolor((DOWNLINK, 0.07))
        for number, (place, normal) in enumerate(zip(surfaces, margin * normals, strict=True), 1):
            along = np.array([normal[1], -normal[0]])
            behind = place + 20 * np.array([along, along - normal, -along - normal, -along])
            axes.fill(*behind.T, color=UPLINK, alpha=0.15, lw=0)
            axes.plot(*np.array([place - along / 2, place + along / 2]).T, color="black", lw=5, zorder=4)
            kind = "RIS" if self._config.only_reflects else "STAR-RIS"
            name = kind if len(surfaces) == 1 else f"surface {number}"
            axes.annotate(name, place, (10, -13), textcoords="offset points", fontsize=8)
        self._paths = {
            label: axes.plot([], [], line, color=colour, lw=1, label=label)[0]
            for label, (colour, line) in _PATH_STYLES.items()
            if _routes(scene, self._config)[label]
        }
        self._nodes = axes.plot([], [], "o", color="black", ms=4, zorder=5)[0]
        names = ["AP", *(f"user {n}" if len(scene.sides) < 3 else str(n) for n in range(1, 1 + len(scene.sides)))]
        self._labels = [
            axes.annotate(name, (0, 0), (0, -13 if side else 7), textcoords="offset points", ha="center", fontsize=8)
            for name, side in zip(names, (0, *scene.sides), strict=True)
        ]
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize=7, frameon=False, columnspacing=1)

    def _build_surface(self, count: int) -> None:
        split, phases = self._axes["split"], self._axes["phases"]
        edges, size = np.arange(count + 1) - 0.5, 4 if count <= 256 else 1
        self._reflected = split.stairs(np.zeros(count), edges, fill=True, color=DOWNLINK, label="reflect", zorder=2)
        if not self._config.only_reflects:
            split.axhspan(0, 1, color=UPLINK, lw=0, label="transmit")
        split.set(xlim=edges[[0, -1]], ylim=(0, 1), ylabel="energy split")
        split.legend(loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=2, fontsize=8, frameon=False)
        self._phases = [phases.plot([], [], "o", color=colour, ms=size)[0] for colour in (DOWNLINK, UPLINK)]
        phases.set(xlim=edges[[0, -1]], ylim=(-3.6, 3.6), ylabel="phase", xlabel="element")
        phases.set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])

    def _build_rates(self, scene: Scene) -> None:
        axes, self._rates, self._floors = self._axes["rates"], [], []
        for user in range(len(scene.sides)):
            name, colour = ("downlink", DOWNLINK) if user < scene.num_downlink else ("uplink", UPLINK)
            shown = "" if user in (0, scene.num_downlink) else "_"  # one legend entry for each direction
            self._rates += axes.plot([], [], ".-", color=colour, ms=3, label=shown + name)
            self._floors.append(axes.axhline(0, color=colour, ls="--", lw=1, label=f"{shown}{name} floor"))
        axes.set(xlabel="slot", ylabel="bit/s/Hz")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 0.97), ncols=4, fontsize=8, frameon=False)

    def draw(self, simulator: Simulator, recent_rates: Sequence[Any], env: int = 0) -> np.ndarray:
        """One env after its last step, as `(height, width, 3)` uint8."""
        positions = getattr(simulator.source, "positions", None)
        scene = simulator.scenario.scene(None if positions is None else positions[env])
        nodes, routes = _plan(scene)[0], _routes(scene, self._config)
        for name, path in self._paths.items():
            path.set_data(*np.concatenate([[*route, (np.nan, np.nan)] for route in routes[name]]).T)
        self._nodes.set_data(*nodes.T)
        for label, node in zip(self._labels, nodes, strict=True):
            label.xy = node

        surface = simulator.surface[env]
        energy = np.abs(surface) ** 2
        timed = simulator.config.protocol == "ts"  # there the split is in time
        self._reflected.set_data(energy[:, 0] * (simulator.share[env] if timed else 1))
        for side, dots in enumerate(self._phases):
            active = np.flatnonzero(energy[:, side] > 1e-9)
            dots.set_data(active, np.angle(surface[active, side]))

        rates, floors = np.reshape(recent_rates, (-1, len(scene.sides))), simulator.floors[env]
        first = simulator.slot - len(rates)
        for user, (line, floor) in enumerate(zip(self._rates, self._floors, strict=True)):
            line.set_data(np.arange(first, simulator.slot), rates[:, user])
            floor.set_ydata([floors[user]] * 2)
        top = max(np.ceil(1.1 * max(rates.max(initial=0), *floors)), 1)
        self._axes["rates"].set(xlim=(first - 0.5, max(simulator.slot, 20)), ylim=(0, top))
        totals = [part.sum() for part in np.split(rates[-1:], [scene.num_downlink], axis=1)]
        latest = f": downlink {totals[0]:.2f}, uplink {totals[1]:.2f} bit/s/Hz" if len(rates) else ""
        self._title.set_text(f"{self._name}, {simulator.slot} slots played{latest}")
        self._canvas.draw()
        return np.array(self._canvas.buffer_rgba())[..., :3].copy()

    def show(self, frame: np.ndarray, fps: int) -> None:
        """Put a frame in a window, at most `fps` times a second: pygame's if it is installed, else Matplotlib's."""
        try:
            import pygame
        except ImportError:
            return self._show_with_pyplot(frame, fps)
        if self._window is None:
            pygame.display.init()
            pygame.display.set_caption("starris")
            self._window, self._clock = pygame.display.set_mode(frame.shape[1::-1]), pygame.time.Clock()
        self._window.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(fps)
        return None

    def _show_with_pyplot(self, frame: np.ndarray, fps: int) -> None:
        from matplotlib import pyplot

        if self._image is None:
            self._image = pyplot.figure("starris", self._figure.get_size_inches().tolist(), 100).figimage(frame)
        self._image.set_data(frame)
        pyplot.pause(1 / fps)

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
            self._image = None
        if self._window is not None:
            import pygame

            pygame.display.quit()
            self._window = None
