"""`starris results`: run the sweeps of the results page, and write it with its pictures."""

import argparse
import string
from pathlib import Path

from starris_env.envs.registration import COMPACT_ID
from starris_env.files import storage
from starris_lab.benchmark.suite import ranking
from starris_lab.figures.learning_plot import plot_learning
from starris_lab.figures.results import episodes, pictures, tables, verdicts
from starris_lab.figures.results.collection import FULL_IDS, LADDER_SWEEPS, Collection
from starris_lab.figures.sweep_plot import plot_sweep
from starris_lab.sweeps import store
from starris_lab.sweeps.grid import unfold
from starris_lab.sweeps.runner import run_sweeps, shipped_experiment

# Each figure's metric. The weights sum to 1, so against the number of users only the plain sum is comparable.
_FIGURES = {
    "multi_user_elements": "served_rate",
    "multi_user_power": "downlink_rate",
    "multi_user_users": "downlink_rate",
    "multiple_access": "objective",
}
_TABLES = {
    "transfer": tables.transfer_table,
    "site": tables.site_table,
    "no_channel_knowledge": tables.feedback_table,
    "other_objectives": tables.objectives_table,
    "first_experiment": tables.first_experiment_table,
}
SWEEPS = (*LADDER_SWEEPS, *_TABLES, "decision_time", *_FIGURES)
_TIMED = ("solvers", "structure", "decision_time")  # the page shows their decision times, so nothing runs beside them


def write_page(out: Path, machine: str) -> None:
    """From the finished sweeps in `out`."""
    results = Collection([out / name for name in LADDER_SWEEPS])
    decisions = store.load_results(out / "decision_time")
    page = string.Template(Path(__file__).with_name("template.md").read_text(encoding="utf-8")).substitute(
        ladder=tables.ladder_table(results),
        ids="\n\n".join(f"### `{env}`\n\n{tables.id_table(results, env)}" for env in (*FULL_IDS, COMPACT_ID)),
        benchmark=tables.markdown_table(ranking("suite-1")),
        minutes=round(sum(cell["curve"][-1]["seconds"] for cell in results.cells.values() if "curve" in cell) / 60),
        machine=machine,
        on_other_objectives=verdicts.on_other_objectives(out / "other_objectives"),
        on_exact_channels=verdicts.on_exact_channels(decisions),
        on_stale_channels=verdicts.on_stale_channels(results),
        **{name: table(store.load_results(out / name)) for name, table in _TABLES.items()},
    )
    storage.write_text(out / "results.md", page)
    pictures.draw_ladder(results, out / "ladder.png")
    pictures.draw_learning(results, out / "learning_curves.png")
    pictures.draw_decision_times(decisions, out / "decision_time.png")
    episodes.draw_episodes(out / "episodes.png")
    plot_learning(out / "first_experiment", out / "first_experiment")
    for name, metric in _FIGURES.items():
        plot_sweep(out / name, out / name, metric=metric)


def command(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out)
    for names, workers in ([name for name in SWEEPS if name not in _TIMED], arguments.workers), (_TIMED, 1):
        run_sweeps({out / name: unfold(*shipped_experiment(name)) for name in names}, workers, arguments.ray)
    write_page(out, "a Ray cluster" if arguments.ray else tables.machine_text())
    print(f"Wrote {out / 'results.md'} and its pictures.")
