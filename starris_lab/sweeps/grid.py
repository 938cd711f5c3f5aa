"""A sweep file, checked and unfolded into cells. docs/experiments.md describes the file."""

import dataclasses
import hashlib
import itertools
import json
import math
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym

from baselines.core.seeds import MAX_EPISODES
from baselines.scoring.named_policies import check_policy, is_fitted
from starris_env import __version__
from starris_env.core import checks
from starris_env.envs.registration import DEFAULT_ID, make_link, settings_type
from starris_env.files.config_file import plain_settings, read_toml
from starris_env.files.storage import StrPath
from starris_env.scenarios import check_names
from starris_env.simulation.own_channels import can_split

MAX_CELLS = 100_000
_SHARED = ("env", "episodes", "slots", "seeds")  # set for the file, and open to each policy
_TOP = (*_SHARED, "title", "test_seed", "qos_line", "config", "grid", "policy", "solvers", "agents")
_KINDS = ("solver", "train", "pretrained")
_POLICY = (*_SHARED, *_KINDS, "label", "options", "config", "plot", "onnx")
_TYPE_NAMES: dict[type, str] = {dict: "a table", list: "a list", str: "text"}
_TRAIN = ("algo", "policy", "steps", "elements_range", "init")
_SHIPPED: dict[str, dict[str, Any]] = {
    "pretrained": {"pretrained": True},
    "model-free": {"pretrained": "model-free", "label": "model-free"},
    "hand-set": {"pretrained": "hand-set", "label": "hand-set"},
}


@dataclasses.dataclass(frozen=True)
class Cell:
    """One policy at one point of the grid with one seed. `task` holds all that decides its result."""

    label: str
    point: dict[str, Any]
    plot: bool
    task: dict[str, Any]

    @property
    def key(self) -> str:
        return hashlib.sha256(json.dumps(self.task, sort_keys=True).encode()).hexdigest()[:20]

    def __str__(self) -> str:
        return ", ".join([self.label, *(f"{k}={v}" for k, v in self.point.items()), f"seed {self.task['seed']}"])


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The cells, and the paths of their trace files by checksum."""

    title: str
    axes: list[str]
    qos_line: bool
    cells: list[Cell]
    traces: dict[str, Path]


def _typed(name: str, value: Any, kind: type, keys: tuple[str, ...] = ()) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}, expected {_TYPE_NAMES[kind]}")
    for key in value if keys and isinstance(value, dict) else ():
        checks.known(f"key in {name}", key, keys)
    return value


def _distinct(name: str, values: Any) -> list[Any]:
    if not _typed(name, values, list) or len(set(map(repr, values))) < len(values):
        raise ValueError(f"{name} is {values!r}, expected at least one value and none twice")
    return values


def _policies(document: dict[str, Any]) -> list[dict[str, Any]]:
    policies = [{"solver": name} for name in _typed("solvers", document.get("solvers", []), list)]
    policies += [
        _SHIPPED[name] if isinstance(name, str) and name in _SHIPPED else {"train": {"algo": name}}
        for name in _typed("agents", document.get("agents", []), list)
    ]
    policies += _typed("policy", document.get("policy", []), list)
    if not policies:
        raise ValueError("it has nothing to run: add solvers = [...], agents = [...] or a [[policy]]")
    labelled = []
    for policy in policies:
        _typed("policy", policy, dict, _POLICY)
        if sum(policy.get(kind, False) is not False for kind in _KINDS) != 1:
            raise ValueError(f"the policy {policy} needs exactly one of solver, train and pretrained = true")
        if "options" in policy and "solver" not in policy:
            raise ValueError(f"the policy {policy} has options, which only a solver takes")
        if "onnx" in policy and policy.get("pretrained") not in (True, "model-free"):
            raise ValueError(f"the policy {policy} has onnx, which only a shipped agent takes")
        train = _typed("train", policy.get("train", {}), dict, _TRAIN)
        default = policy.get("solver") or (train.get("algo", "ppo") if "train" in policy else "pretrained")
        labelled.append(policy | {"label": _typed("label", policy.get("label", default), str)})
    return labelled


class _Planner:
    """Turns a policy and a point into a task, and refuses a wrong one before anything runs."""

    def __init__(self, document: dict[str, Any], origin: StrPath, policies: list[dict[str, Any]]) -> None:
        # If anything is fitted to a trace, every policy is scored on its test part, so that the rows stay paired.
        self._holds_out = any("train" in policy or is_fitted(str(policy.get("solver"))) for policy in policies)
        self._document, self._origin = document, origin
        self._links: dict[str, gym.Env] = {}
        self.traces: dict[str, Path] = {}

    def settings(self, table: Any) -> dict[str, Any]:
        return plain_settings(_typed("config", table, dict), self._origin)

    def _link(self, env: str, settings: dict[str, Any]) -> Any:
        key = repr((env, settings))
        if key not in self._links:
            check_names(settings_type(env), settings)
            self._links = {key: make_link(env, **settings)}  # the policies of a point follow each other
        return self._links[key]

    def _action(self, policy: dict[str, Any], env: str, settings: dict[str, Any], seed: int) -> dict[str, Any]:
        if "solver" in policy:
            options = _typed("options", policy.get("options", {}), dict)
            check_policy(policy["solver"], self._link(env, settings).unwrapped.config, options)
            return {"solver": policy["solver"], "options": options}
        if "train" in policy:
            from agents.storage.shipped import weights_checksum
            from agents.training.runs import Run

            if (init := policy["train"].get("init")) not in (None, "pretrained"):
                raise ValueError(f'init is {init!r}, expected "pretrained": fine-tune other agents with starris train')
            settings = {
                k: v
                for k, v in settings.items()
                if (k, v) not in (("trace_split", "test"), ("trace_split", "validation"))
            }
            run = dataclasses.asdict(Run.plan(env, settings, seed=seed, **policy["train"]))
            run["settings"].pop("trace", None)
            if init is None:
                return {"train": run}
            return {"train": run, "init": weights_checksum(self._link(env, settings), run["algo"] != "gradient")}
        from agents.networks.hand_set import hand_set_gains
        from agents.storage.shipped import weights_checksum

        if policy["pretrained"] == "hand-set":
            return {"hand_set": hand_set_gains(self._link(env, settings).unwrapped.config)}
        if policy["pretrained"] not in (True, "model-free"):
            raise ValueError(f'pretrained is {policy["pretrained"]!r}, expected true, "model-free" or "hand-set"')
        model_free = policy["pretrained"] is not True
        onnx = {"onnx": True} if checks.switch("onnx", policy.get("onnx", False)) else {}
        return {"pretrained": weights_checksum(self._link(env, settings), model_free), "model_free": model_free} | onnx

    def tasks(self, policy: dict[str, Any], point: dict[str, Any]) -> list[dict[str, Any]]:
        document = self._document
        shared = {"env": DEFAULT_ID, "episodes": 20, "seeds": [0]} | document | policy
        own = self.settings(policy.get("config", {})) | ({"env": policy["env"]} if "env" in policy else {})
        for name in own.keys() & point.keys():
            raise ValueError(f"{name} is set both by the grid and by the policy {policy['label']!r}")
        settings = self.settings(document.get("config", {})) | own | point
        env = _typed("env", settings.pop("env", shared["env"]), str)
        simulator = self._link(env, settings).unwrapped.simulator
        if simulator.config.trace and self._holds_out and can_split(simulator.source.whole):
            settings = {"trace_split": "test"} | settings
            simulator = self._link(env, settings).unwrapped.simulator
        config = simulator.config.to_dict()
        trace = config.pop("trace")
        if trace is not None:
            with Path(trace).open("rb") as file:
                checksum = hashlib.file_digest(file, "sha256").hexdigest() + Path(trace).suffix
            self.traces[checksum], trace = Path(trace), checksum
        task = {
            "starris": __version__,
            "env": env,
            "config": config,
            "trace": trace,
            "episodes": checks.whole(1, MAX_EPISODES)("episodes", shared["episodes"]),
            "slots": checks.whole(1)("slots", shared.get("slots", simulator.whole_episode_slots)),
        }
        test_seed = checks.optional(checks.whole(0, 10**9 - 1))("test_seed", document.get("test_seed"))
        seeds = [checks.whole(0, 10**9 - 1)("a seed", seed) for seed in _distinct("seeds", shared["seeds"])]
        if trace is not None and test_seed is None:
            test_seed = seeds[0]  # a trace has one set of episodes, which every seed would replay
        if test_seed is not None and "train" not in policy:
            seeds = [test_seed]  # nothing else would differ between the seeds
        return [
            task
            | {"seed": seed, "test_seed": seed if test_seed is None else test_seed}
            | self._action(policy, env, settings, seed)
            for seed in seeds
        ]


def unfold(document: dict[str, Any], origin: StrPath) -> Sweep:
    """The sweep that a parsed file describes; trace paths count from the folder of `origin`."""
    _typed("the file", document, dict, _TOP)
    policies = _policies(document)
    planner, axes = _Planner(document, origin, policies), {}
    for name, values in _typed("grid", document.get("grid", {}), dict).items():
        parsed = [
            {name: v} if name == "env" else planner.settings({name: v}) for v in _distinct(f"grid.{name}", values)
        ]
        axes[next(iter(parsed[0]))] = [next(iter(each.values())) for each in parsed]
    if math.prod(map(len, axes.values())) * len(policies) > MAX_CELLS:
        raise ValueError(f"its grid has more than {MAX_CELLS:,} cells: split it")
    cells, seen = [], set()
    with warnings.catch_warnings(action="ignore"):  # each cell reports its own warnings when it runs
        for values, policy in itertools.product(itertools.product(*axes.values()), policies):
            point = dict(zip(axes, values, strict=True))
            tasks = json.loads(json.dumps(planner.tasks(policy, point), default=str))
            identity = repr((policy["label"], values, tasks[0]["env"]))
            if identity in seen:
                raise ValueError(f"two policies have the label {policy['label']!r}: give each its own")
            seen.add(identity)
            cells += [Cell(policy["label"], point, checks.switch("plot", policy.get("plot", True)), t) for t in tasks]
    title = _typed("title", document.get("title", ""), str)
    return Sweep(title, list(axes), checks.switch("qos_line", document.get("qos_line", False)), cells, planner.traces)


def read_sweep(path: StrPath) -> Sweep:
    document = read_toml(path)
    try:
        return unfold(document, path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
