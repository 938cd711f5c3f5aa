"""A sweep's figure can be read, whatever its grid holds: no text lies on other text or leaves the page."""

import itertools

import pandas as pd
import pytest
from matplotlib.figure import Figure

from starris_lab.figures.sweep_plot import plot_sweep
from starris_lab.sweeps import runner
from starris_lab.sweeps.cell import run_cell
from starris_lab.sweeps.grid import unfold

SCENE = {"num_elements": 4, "min_rates": 0, "ap_at_m": [0, 0, 10], "surfaces_at_m": [50, 10, 5]}
A, B, C = [45, 5, 1.5], [55, 5, 1.5], [40, 15, 1.5]


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Run a sweep in this process and plot it. Returns the figure, once it has been found readable."""
    monkeypatch.setattr(runner, "run_locally", lambda jobs, _: ((key, run_cell(*job)) for key, job in jobs.items()))
    figures = []

    def save(figure, path, **_):
        path.touch()
        figure.draw_without_rendering()
        figures.append(figure)

    monkeypatch.setattr(Figure, "savefig", save)

    def draw(metric=None, **document):
        usual = {"env": "StarRIS-Downlink-v0", "episodes": 2, "slots": 1, "score": False, "solvers": ["random"]}
        runner.run_sweeps({tmp_path: unfold(usual | document, tmp_path / "s.toml")})
        plot_sweep(tmp_path, tmp_path / "figure", metric=metric)
        check_readable(figures[-1])
        return figures[-1]

    return draw


def check_readable(figure):
    axes = figure.axes[-1]
    low, high = axes.get_xlim()
    ticks = [label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high]
    parts = [*ticks, axes.xaxis.label, axes.yaxis.label, figure.axes[0].title, *figure.texts]
    boxes = [part.get_window_extent() for part in [*(each for each in parts if each.get_text()), *figure.legends]]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))
    page = figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes)
    assert axes.get_window_extent().width > 0.4 * page.width


def ticks(figure):
    return [label.get_text() for label in figure.axes[-1].get_xticklabels()]


def test_placed_users_stand_at_their_number(drawn, tmp_path):
    figure = drawn(config=SCENE, grid={"downlink_at_m": [A, [A, B, C], [A, B]]})
    assert ticks(figure) == ["1", "3", "2"] and figure.axes[0].get_xlabel() == "downlink users"
    assert list(figure.axes[0].lines[0].get_xdata()) == [1, 2, 3]
    assert list(pd.read_csv(tmp_path / "figure.csv")["downlink_users"]) == [1, 3, 2]


def test_long_values_get_letters_and_a_key(drawn, tmp_path):
    figure = drawn(config=SCENE, grid={"downlink_at_m": [[A, B], [B, C], [C, A]]})
    key = "B: [[55, 5, 1.5], [40, 15, 1.5]]"
    assert ticks(figure) == ["A", "B", "C"] and key in figure.axes[0].get_xlabel().replace("\n", " ")
    assert " B: " in (tmp_path / "figure.tex").read_text("utf-8")
    assert pd.read_csv(tmp_path / "figure.csv")["downlink_at_m"][1] == str([B, C])


def test_long_values_of_a_second_axis_get_letters_in_the_legend(drawn):
    figure = drawn(config=SCENE, grid={"num_antennas": [1, 2], "downlink_at_m": [[A, B, C], [C, B, A]]})
    names = [text.get_text() for text in figure.legends[0].get_texts()]
    assert names == ["random, downlink_at_m=A", "random, downlink_at_m=B"]


def test_many_names_stand_upright(drawn):
    sides = [list(each) for each in itertools.product([0, 1], repeat=3)]
    assert ticks(drawn(config={"num_elements": 4}, grid={"downlink_sides": sides})) == list(map(str, sides))


@pytest.mark.parametrize(("values", "scale"), [([1, 2, 4, 8, 64, 256], "log"), ([4, 8, 12], "linear")])
def test_numbers_that_crowd_get_a_logarithmic_axis(drawn, values, scale):
    figure = drawn(grid={"num_elements": values})
    assert ticks(figure) == list(map(str, values)) and figure.axes[0].get_xscale() == scale


def test_numbers_that_crowd_at_zero_get_the_usual_ticks(drawn):
    assert "0.001" not in ticks(drawn(config={"num_elements": 4}, grid={"min_rates": [0, 0.001, 0.002, 1]}))


@pytest.mark.parametrize("grid", [{}, {"num_antennas": [1, 2]}])
def test_long_labels_and_titles_are_wrapped(drawn, grid):
    label = "a policy with a label that tells all about how it was made and tuned"
    policy = [{"solver": "random", "label": label}]
    figure = drawn(config={"num_elements": 4}, grid=grid, solvers=[], policy=policy, title=label, y_label=label)
    shown = figure.legends[0].get_texts() if grid else figure.axes[0].get_yticklabels()
    assert shown[0].get_text().split() == label.split()


@pytest.mark.parametrize(("metric", "marks"), [("sum_rate", [0, 1]), ("reward", [0, 1]), ("qos_met", [0, 0])])
def test_a_bar_is_marked_if_its_policy_misses_the_floors(drawn, metric, marks):
    figure = drawn(metric, env="StarRIS-FD-v0", config={"num_elements": 32}, solvers=["oracle-es", "random"])
    assert [text.get_text().count("†") for text in figure.axes[0].texts] == marks
    assert ("† misses the QoS" in figure.get_supxlabel()) == any(marks)
