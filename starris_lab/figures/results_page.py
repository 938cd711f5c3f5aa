"""`starris results`: the results page and its two pictures, from two sweep files."""

import argparse
import platform
import string
from pathlib import Path

import pandas as pd

from baselines.core.threads import core_count
from baselines.scoring.report import duration_text, estimate
from starris_env.files import storage
from starris_lab.figures import style
from starris_lab.figures.sweep_plot import summarise
from starris_lab.sweeps import store
from starris_lab.sweeps.grid import unfold
from starris_lab.sweeps.runner import run_sweeps, shipped_experiment

_IDEAL = {"es": "StarRIS-FD-v0", "ms": "StarRIS-FD-MS-v0", "compact": "StarRIS-FD-Compact-v0"}
_TASKS = {name: f"StarRIS-FD-{name.title()}-v0" for name in ("delayed", "hardware", "mobile")}
_SHIPPED = "shipped agent"


def machine_text() -> str:
    """The processor and its cores, for the method beside a timing."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text("utf-8").splitlines() if info.exists() else []
    names = [line for line in lines if line.startswith("model name")]
    name = names[0].partition(":")[2].strip() if names else platform.processor()
    return f"{core_count()} cores of an {name} ({platform.machine()})".replace("an  (", "a processor (")


def markdown_table(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [rows[0], ["---", *["---:"] * (len(rows[0]) - 1)], *rows[1:]])


class _Results:
    """The main sweep's rows, with the learning curves of its trained cells."""

    def __init__(self, folder: Path) -> None:
        self.rows = store.load_results(folder)
        self.cells = {key: store.read_cell(folder, key) or {} for key in self.rows["cell"].unique()}

    def policies(self, env: str) -> dict[str, pd.DataFrame]:
        return dict(iter(self.rows[self.rows["env"] == env].groupby("policy", sort=False)))

    def curves(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        found = [self.cells[key].get("curve", []) for key in rows["cell"].unique()]
        return [pd.DataFrame(curve) for curve in found if len(curve) > 1]

    def _training(self, rows: pd.DataFrame) -> str:
        curves = self.curves(rows)
        return f"{curves[0]['steps'].max():,} steps, {max(c['seconds'].max() for c in curves):.0f} s" if curves else ""

    def ideal_table(self, env: str) -> str:
        table = [["policy", "score (%)", "reward", "QoS met (%)", "training", "decision"]]
        for name, rows in self.policies(env).items():
            scores = "; ".join(summarise(seed, "score").text(2, 100) for _, seed in rows.groupby("seed"))
            means = f"{rows['reward'].mean():.3f}", f"{100 * rows['qos_met'].mean():.1f}"
            table.append([name, scores, *means, self._training(rows), duration_text(rows["decision_s"].mean())])
        return markdown_table(table)

    def task_table(self, env: str) -> str:
        policies = self.policies(env)
        agent = policies[_SHIPPED]
        table = [["policy", "reward", "agent's lead", "score (%)", "QoS met (%)", "decision"]]
        for name, rows in policies.items():
            lead = estimate(agent["reward"].to_numpy() - rows["reward"].to_numpy())
            table.append(
                [
                    name,
                    summarise(rows, "reward").text(),
                    "" if name == _SHIPPED else lead.text(sign="+"),
                    summarise(rows, "score").text(1, 100),
                    f"{100 * rows['qos_met'].mean():.1f}",
                    duration_text(rows["decision_s"].mean()),
                ]
            )
        ceiling = summarise(agent, "reference_rate").text()
        return markdown_table([*table, ["ceiling: ideal oracle, true channels", ceiling, "", "100", "", ""]])


def _transfer_table(rows: pd.DataFrame) -> str:
    table = [["agent", *(f"M = {count}" for count in rows["num_elements"].unique())]]
    for (protocol, snr_db), line in rows.groupby(["protocol", "snr_db"]):
        scores = (summarise(cell, "score").text(2, 100) for _, cell in line.groupby("num_elements"))
        table.append([f"{protocol.upper()}, {snr_db:g} dB", *scores])
    return markdown_table(table)


def _draw_scores(results: _Results, path: Path) -> None:
    def bars(env: str, metric: str) -> list:
        found = []
        for name, rows in results.policies(env).items():
            learned = name == _SHIPPED or results.curves(rows)
            colour = style.AGENT if learned else style.FLOOR if rows["trained"].all() else style.SOLVER
            found.append((name, summarise(rows, metric), colour))
        return sorted(found, key=lambda bar: -round(bar[1].mean or 0, 4))

    with style.figure([path], 9, 4.2) as figure:
        panels = figure.subplot_mosaic([["es", name] for name in _TASKS], height_ratios=(5, 4, 7))
        style.draw_bars(panels["es"], bars(_IDEAL["es"], "score"), 100)
        panels["es"].set(title=_IDEAL["es"], xlabel="score (% of the certified optimum)", xlim=(0, 115))
        for name, env in _TASKS.items():
            style.draw_bars(panels[name], bars(env, "reward"), digits=2)
            panels[name].set(title=env, xlim=(0, 8))
        panels["mobile"].set_xlabel("mean reward (bit/s/Hz)")
        figure.suptitle("Agents (blue) against solvers (orange), 64 elements, test seeds")


def _draw_curves(results: _Results, path: Path) -> None:
    with style.figure([path], 9, 3.6) as figure:
        for axes, env in zip(figure.subplots(1, 3, sharey=True), _IDEAL.values(), strict=True):
            learned = {
                name: results.curves(rows) for name, rows in results.policies(env).items() if results.curves(rows)
            }
            for (name, curves), colour in zip(learned.items(), style.COLOURS, strict=False):
                for seed, curve in enumerate(curves):
                    axes.plot(curve["steps"], 100 * curve["score"], color=colour, lw=0.9, label=None if seed else name)
            axes.set_xscale("symlog", linthresh=2000, linscale=0.4)
            axes.set(title=env, xlabel="env steps", xlim=(0, None))
            axes.set_xticks([0, 10_000, 100_000], ["0", "10,000", "100,000"])
            axes.legend(frameon=False, fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
        figure.axes[0].set_ylabel("validation score (%), each seed")


def command(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out)
    sweeps = {out / name: unfold(*shipped_experiment(name)) for name in ("results", "transfer")}
    run_sweeps(sweeps, arguments.workers, arguments.ray)
    results = _Results(out / "results")
    ideal = results.policies(_IDEAL["es"])["oracle"]
    page = string.Template(Path(__file__).with_name("results_page.md").read_text(encoding="utf-8")).substitute(
        {name: results.ideal_table(env) for name, env in _IDEAL.items()}
        | {name: results.task_table(env) for name, env in _TASKS.items()},
        transfer=_transfer_table(store.load_results(out / "transfer")),
        minutes=round(sum(cell["seconds"] for cell in results.cells.values()) / 60),
        machine="a Ray cluster" if arguments.ray else machine_text(),
        episodes=len(ideal),
        slots=ideal["slots"].iloc[0],
    )
    storage.write_text(out / "results.md", page)
    _draw_scores(results, out / "agents_vs_solvers.png")
    _draw_curves(results, out / "learning_curves.png")
    print(f"Wrote {out / 'results.md'} and its two pictures.")
