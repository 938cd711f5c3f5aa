"""The results page against its template, its verdicts against its figures, and the README against the page."""

import re

import pytest
from support import ROOT

from starris_lab.figures.results import verdicts
from starris_lab.figures.results.collection import Collection
from starris_lab.sweeps import store
from starris_lab.sweeps.grid import unfold
from starris_lab.sweeps.runner import run_sweeps

README, PAGE = (ROOT / "README.md").read_text("utf-8"), (ROOT / "docs" / "results.md").read_text("utf-8")
DOWNLINK, DELAYED, MOBILE = "StarRIS-Downlink-v0", "StarRIS-FD-Delayed-v0", "StarRIS-FD-Mobile-v0"


def table_after(text, mark):
    """The rows of the first table after `mark`, each as its cells by column head, without backquotes."""
    lines = re.search(r"(^\|.*\n)+", text[text.index(mark) :], re.MULTILINE)[0].splitlines()
    head, _, *body = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(head, cells, strict=True)) for cells in body]


def by_first_cell(rows):
    return {next(iter(row.values())): row for row in rows}


def figure(cell):
    return float(cell.split()[0])


def seconds(cell):
    return figure(cell) * {"µs": 1e-6, "ms": 1e-3}[cell.split()[1]]


def guide(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def headline_figures():
    """By id: the best solver, and the percentages of our agent and of PPO, or None where none was measured."""
    found = {}
    for env, row in by_first_cell(table_after(PAGE, "## The ladder")).items():
        found[env] = row["100 is"], figure(row["ours, model-free"]), figure(row["stock, per element"])

    compact = by_first_cell(table_after(PAGE, "### `StarRIS-FD-Compact-v0`"))
    found["StarRIS-FD-Compact-v0"] = "oracle-es", figure(compact["shipped, model-free"]["score (%)"]), None

    trackers = by_first_cell(table_after(PAGE, "## No channel knowledge"))
    learners = by_first_cell(table_after(guide("no_channel_knowledge.md"), "| learner |"))
    for name in ("Pilots", "Blind", "Tracking"):
        env = f"StarRIS-FD-{name}-v0"
        rewards = {policy: figure(row[env]) for policy, row in trackers.items() if row[env]}
        best = max((policy for policy in rewards if " " not in policy and policy != "ceiling"), key=rewards.get)
        ours, ppo = 100 * (1 + rewards["shipped, less the best baseline"] / rewards[best]), None
        if name != "Tracking":
            seeds = [float(each) for each in learners["PPO, `gamma=0.99`, three seeds"][name].split(",")]
            ppo = 100 * sum(seeds) / len(seeds) / figure(learners["dither`, for comparison"][name])
        found[env] = best, ours, ppo

    flights = table_after(guide("flight.md"), "| policy | mean reward |")
    rewards = {row["policy"]: figure(row["mean reward"]) for row in flights if not row["policy"].startswith("ceiling")}
    best = max(rewards, key=rewards.get)
    ppo = max(reward for policy, reward in rewards.items() if policy.startswith("PPO"))
    found["StarRIS-Flight-v0"] = best, None, 100 * ppo / rewards[best]
    return found


def test_the_readmes_table_has_the_figures_of_the_results():
    rows, measured = by_first_cell(table_after(README, "## The ids")), headline_figures()
    assert rows.keys() == measured.keys()
    for env, (best_solver, ours, ppo) in measured.items():
        assert re.match(r"[\w-]+", rows[env]["best solver"])[0] == best_solver
        for cell, percent in ((rows[env]["our agent"], ours), (rows[env]["PPO, with help"], ppo)):
            if percent is None:
                assert not cell, env
            else:
                rounding = 0.09 if "." in cell else 0.5
                assert figure(cell) == pytest.approx(percent, abs=rounding), env


def test_the_page_is_its_template_filled_in():
    template = (ROOT / "starris_lab" / "figures" / "results" / "template.md").read_text("utf-8")
    rest = PAGE
    for fixed_text in re.split(r"\$\w+", template):
        assert fixed_text in rest
        rest = rest[rest.index(fixed_text) + len(fixed_text) :]


def test_the_pages_verdicts_follow_from_its_tables():
    standings = []
    for env in (DELAYED, MOBILE):
        rows = by_first_cell(table_after(PAGE, f"### `{env}`"))
        _, share_head, *_, time_head = rows["shipped, model-free"]
        solver_s = seconds(rows[share_head.removeprefix("% of `")][time_head])
        for agent in (rows["shipped, model-free"], rows["shipped, model-based"]):
            standings.append(verdicts.Standing(figure(agent[share_head]) / 100, seconds(agent[time_head]) / solver_s))
    assert verdicts.stale_sentence(standings) in PAGE

    downlink = [row for row in table_after(PAGE, "## Other objectives") if row["id"] == DOWNLINK]
    most_gain = max(figure(row["model-free (TD3)"]) - figure(row["ours, set by hand"]) for row in downlink) / 100
    assert verdicts.downlink_sentence(most_gain, []).split(" Under")[0] in PAGE


def swept(folder, document):
    run_sweeps({folder: unfold({"episodes": 2, "slots": 2} | document, "sweep.toml")}, 1, False)
    return folder


def test_the_verdict_on_exact_channels_changes_with_score_and_time(tmp_path):
    solver, agent = "multistart: medium", "model-free agent: torch"
    policies = [{"label": solver, "solver": "multistart"}, {"label": agent, "solver": "random"}]
    rows = store.load_results(swept(tmp_path, {"env": DOWNLINK, "config": {"num_elements": 32}, "policy": policies}))
    rows["decision_s"] = rows["policy"].map({solver: 0.001, agent: 0.002})
    assert "is not worth it" in verdicts.on_exact_channels(rows)
    quicker = rows.assign(decision_s=rows["policy"].map({solver: 0.002, agent: 0.001}))
    better = quicker.assign(policy=rows["policy"].map({solver: agent, agent: solver}))
    for changed in (quicker, better):
        assert f"may be worth it: on `{DOWNLINK}`" in verdicts.on_exact_channels(changed)


def test_the_verdict_on_stale_channels_changes_with_reward_and_time(tmp_path):
    policies = [{"label": "shipped, model-free", "solver": "oracle-es"}]
    grid = {"env": [DELAYED, MOBILE]}
    results = Collection([swept(tmp_path, {"grid": grid, "solvers": ["oracle-es"], "policy": policies})])
    is_agent = results.rows["policy"] == "shipped, model-free"
    solver_rewards = results.rows["reward"].abs() + 1
    for reward_share, time_share, verdict in ((0.998, 0.5, "is worth"), (0.9, 0.5, "does not"), (0.998, 2, "does not")):
        results.rows["reward"] = solver_rewards.where(~is_agent, reward_share * solver_rewards)
        results.rows["decision_s"] = is_agent.map({True: time_share, False: 1.0})
        sentence = verdicts.on_stale_channels(results)
        assert f"learning {verdict}" in sentence
        assert f"{100 * reward_share:.1f} %" in sentence and f"{time_share:.1f} times" in sentence


def test_the_verdict_on_the_downlink_counts_the_runs_that_never_improve():
    sentence = verdicts.downlink_sentence(0.032, [[1, 2, 0], [1, 0.5, 1], [1, 1, 3]])
    assert "adds up to 3.2 points" in sentence and "in one of the three runs" in sentence
