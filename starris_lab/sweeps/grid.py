"""A sweep file, checked and unfolded into cells. docs/sweeps.md describes the file."""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from baselines.core.seeds import MAX_EPISODES
from starris_env import __version__
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, make_link, settings_type
from starris_env.files.config_file import plain_settings, read_toml
from starris_env.files.storage import StrPath
from starris_env.scenarios import check_names, overridden
from starris_env.simulation.trace_player import can_split
from starris_lab.sweeps.cell import Luggage
from starris_lab.sweeps.policies import KINDS, TOP, TRAINED, Place, Table, learns, read_policies, refuse_slipped, typed
from starris_lab.sweeps.statistics import METRICS
from starris_lab.user_code import SETTINGS, UserCode, named_in, names_code

MAX_CELLS = 100_000
_SEED = checks.whole(0, 10**9 - 1)
_FIGURE: dict[str, checks.Check] = {  # keys that change the figure and the table, and no cell
    "x_label": lambda name, value: typed(name, value, str),
    "y_label": lambda name, value: typed(name, value, str),
    "metric": lambda name, value: checks.known(name, value, METRICS),
    "bandwidth_hz": checks.real(1, 1e13),
    "negate": checks.switch,
}


@dataclasses.dataclass(frozen=True)
class Cell:
    """One policy at one point of the grid with one seed. `task` and the user's code decide its result."""

    label: str
    point: dict[str, Any]
    plot: bool
    task: dict[str, Any]
    luggage: Luggage

    @property
    def key(self) -> str:
        return _checksum(json.dumps(self.task, sort_keys=True).encode())[:20]

    def __str__(self) -> str:
        return ", ".join([self.label, *(f"{k}={v}" for k, v in self.point.items()), f"seed {self.task['seed']}"])


@dataclasses.dataclass(frozen=True)
class Sweep:
    title: str
    axes: list[str]
    qos_line: bool
    cells: list[Cell]
    figure: dict[str, Any]


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _as_json(table: Table) -> Table:
    return json.loads(json.dumps(table, default=str))


def _distinct(name: str, values: Any) -> list[Any]:
    if not typed(name, values, list) or len(set(map(repr, values))) < len(values):
        raise ValueError(f"{name} is {values!r}, expected at least one value and none twice")
    return values


def _merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """Later settings over earlier ones. TABLE.KEY sets one key of a setting that is a table."""
    settings: dict[str, Any] = {}
    for name, value in itertools.chain(*(layer.items() for layer in layers)):
        table, _, key = name.partition(".")
        if key:
            settings[table] = typed(table, settings.get(table) or {}, dict) | {key: value}
        else:
            settings = overridden(settings, {name: value})
    return settings


def _own_name(text: str, rivals: list[Any]) -> str:
    """What rows call the code that `text` names: its NAME, or all of it if a rival has the same."""
    name = text.partition(":")[2]
    is_shared = any(names_code(each) and each != text and each.endswith(f":{name}") for each in rivals)
    return f"own {text if is_shared else name}"


class _Stage(NamedTuple):
    """The env that scores one policy at one point."""

    env_id: str
    env: gym.Env
    written: Table  # its settings as the file has them
    settings: Table  # the same, with the user's code loaded

    @property
    def simulator(self) -> Any:
        return self.env.get_wrapper_attr("simulator")

    @property
    def recorded(self) -> Any:
        """All the channels that it replays, or `None` if it draws them."""
        return getattr(self.simulator.source, "whole", None)

    @property
    def episode_slots(self) -> float | None:
        slots = self.simulator.source.episode_slots
        return self.env.get_wrapper_attr("spec").max_episode_steps if slots == math.inf else slots


class _Planner:
    """Turns a policy and a point into tasks, and refuses a wrong one before anything runs."""

    def __init__(self, document: Table, origin: StrPath, policies: list[Table]) -> None:
        self._document = document
        self._origin = origin
        self._folder = Path(origin).parent
        self._split = checks.one_of("test", "validation")("split", document.get("split", "test"))
        # If anything is fitted to a trace, every policy is scored on its test part, so that the rows stay paired.
        self._holds_out = any(map(learns, policies)) or self._split != "test"
        self._last_stage: dict[str, _Stage] = {}  # one is enough, as the policies of a point follow each other
        self._read = functools.cache(Path.read_bytes)
        self._digest = functools.cache(_checksum)
        self.code = UserCode(self._folder)
        self.imported: list[str] = []
        self.is_steered = False
        self.axes = self._axes(typed("grid", document.get("grid", {}), dict))

    def _axes(self, grid: Table) -> dict[str, list[Any]]:
        """The values along each axis. A table in the grid makes an axis TABLE.KEY of each of its keys."""
        refuse_slipped(grid, "[grid]", ("env",))
        axes = {}
        for name, given in grid.items():
            if given and isinstance(given, dict):
                for key, values in given.items():
                    setting, _ = self._parsed(name, _distinct(f"grid.{name}.{key}", values))
                    axes[f"{setting}.{key}"] = values
            else:
                setting, parsed = self._parsed(name, _distinct(f"grid.{name}", given))
                axes[setting] = given if name == "env" else parsed
        return axes

    def _parsed(self, name: str, values: list[Any]) -> tuple[str, list[Any]]:
        """A setting's name and some values of it, as a [config] table is read."""
        tables = [self._settings({name: value}) for value in values]
        (setting,) = tables[0]
        return setting, [table[setting] for table in tables]

    def _settings(self, table: Any) -> Table:
        refuse_slipped(typed("config", table, dict), "[config]", ("env",))
        return plain_settings(table, self._origin)

    def _made(self, env_id: str, written: Table) -> _Stage:
        key = repr((env_id, written))
        if key not in self._last_stage:
            check_names(settings_type(env_id), written, "channel_source", "channel_options")
            settings = self.code.settings(written)
            env = make_link(env_id, **settings)
            if named_in(written):  # one slot shows whether it works
                env.reset(seed=0)
                env.action_space.seed(0)
                env.step(env.action_space.sample())
            self._last_stage = {key: _Stage(env_id, env, written, settings)}
        return self._last_stage[key]

    def _stage(self, policy: Table, point: Table) -> _Stage:
        """From the file's settings, then the policy's, and then the point's."""
        own = self._settings(policy.get("config", {}))
        if "env" in policy:
            own = own | {"env": policy["env"]}
        twice = own.keys() & {name.partition(".")[0] for name in point}
        if twice:
            raise ValueError(f"{min(twice)} is set both by the grid and by the policy {policy['label']!r}")
        written = _merged(self._settings(self._document.get("config", {})), own, point)
        env_id = typed("env", written.pop("env", self._document.get("env", DEFAULT_ID)), str)
        stage = self._made(env_id, written)
        if self._holds_out and stage.recorded is not None and can_split(stage.recorded):
            stage = self._made(env_id, {"trace_split": self._split} | written)
        swept_sides = [name for name in point if name.endswith("_sides")]
        if swept_sides and stage.simulator.config.is_placed:
            raise ValueError(f"the grid sets {swept_sides[0]}, which follows from the places: sweep those instead")
        return stage

    def _shared_task(self, policy: Table, stage: _Stage, luggage: Luggage) -> Table:
        """What the tasks of all seeds have in common. A trace goes into the luggage, under its checksum."""
        config = stage.simulator.config.stored()
        for name, text in named_in(stage.written).items():
            config[name] = _own_name(text, self.axes.get(name, []))
        if "channel_options" in stage.written:
            config["channel_options"] = stage.written["channel_options"]
        trace = config.pop("trace", None)
        if trace:
            data = self._read(Path(trace))
            trace = self._digest(data) + Path(trace).suffix
            luggage.files[trace] = data
        shared = self._document | policy
        return {
            "starris": __version__,
            "env": stage.env_id,
            "config": config,
            "trace": trace,
            "episodes": checks.whole(1, MAX_EPISODES)("episodes", shared.get("episodes", 20)),
            "slots": checks.whole(1)("slots", shared.get("slots", stage.episode_slots)),
            "scoring": {"split": self._split, "score": checks.switch("score", self._document.get("score", True))},
        }

    def _test_seeds(self, policy: Table, stage: _Stage) -> dict[int, int]:
        """For each seed of the policy, the seed of the episodes that score it."""
        test_seed = checks.optional(_SEED)("test_seed", self._document.get("test_seed"))
        listed = (self._document | policy).get("seeds", [0])
        seeds = [_SEED("a seed", seed) for seed in _distinct("seeds", listed)]
        if test_seed is None and stage.recorded is not None:
            test_seed = seeds[0]  # a trace has one set of episodes, which every seed would replay
        if test_seed is None:
            return {seed: seed for seed in seeds}
        if policy["kind"] in TRAINED:
            return dict.fromkeys(seeds, int(test_seed))
        return {test_seed: test_seed}  # nothing else would differ between the seeds

    def _luggage_checksum(self, luggage: Luggage) -> str:
        files = sorted((name, self._digest(data)) for name, data in luggage.files.items())
        return _checksum(json.dumps([files, luggage.names]).encode())

    def cells(self, policy: Table, point: Table) -> list[Cell]:
        """One for each seed."""
        kind = policy["kind"]
        stage = self._stage(policy, point)
        self.is_steered |= stage.simulator.source.follows_actions
        luggage = Luggage({}, named_in(stage.written), self._folder.resolve(), self.imported)
        function = None
        if KINDS[kind].names_code:
            luggage.names[kind] = policy[kind]
            function = self.code.load(policy[kind])
        shared = self._shared_task(policy, stage, luggage)
        config = _as_json(shared["config"])
        shown_point = point | {name: config.get(name) for name in SETTINGS if name in point}
        plot = checks.switch("plot", policy.get("plot", True))

        cells = []
        for seed, test_seed in self._test_seeds(policy, stage).items():
            place = Place(stage.env, stage.settings, seed, self._folder, luggage.files, function)
            task = shared | {"seed": seed, "test_seed": test_seed} | KINDS[kind].plan(policy, place)
            task["luggage"] = self._luggage_checksum(luggage)
            cells.append(Cell(policy["label"], shown_point, plot, _as_json(task), luggage))
        return cells


def unfold(document: Table, origin: StrPath) -> Sweep:
    """The sweep that a parsed file describes; paths and modules count from the folder of `origin`."""
    typed("the file", document, dict, TOP)
    figure = {name: check(name, document[name]) for name, check in _FIGURE.items() if name in document}
    policies = read_policies(document)
    planner = _Planner(document, origin, policies)
    axes = planner.axes
    if math.prod(map(len, axes.values())) * len(policies) > MAX_CELLS:
        raise ValueError(f"its grid has more than {MAX_CELLS:,} cells: split it")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]

    cells: list[Cell] = []
    seen: set[str] = set()
    # Each cell reports its own warnings when it runs.
    with warnings.catch_warnings(action="ignore"), planner.code:
        for point, policy in itertools.product(points, policies):
            planned = planner.cells(policy, point)
            first = planned[0]
            identity = repr((first.label, first.point, first.task["env"]))
            if identity in seen:
                raise ValueError(f"two policies have the label {first.label!r}: give each its own")
            seen.add(identity)
            cells += planned
        planner.imported += planner.code.sources
    if planner.is_steered:
        figure = {"metric": "reward"} | figure
    title = typed("title", document.get("title", ""), str)
    return Sweep(title, list(axes), checks.switch("qos_line", document.get("qos_line", False)), cells, figure)


def read_sweep(path: StrPath) -> Sweep:
    document = read_toml(path)
    try:
        return unfold(document, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
