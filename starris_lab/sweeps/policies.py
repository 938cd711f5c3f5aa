"""The kinds of policy in a sweep file. Each is planned in the driver, and made in a worker."""

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from baselines import Assisted, SolvedLink
from baselines.solving.named_policies import check_policy, is_fitted
from starris_env.core import checks
from starris_env.envs.registration import make_link
from starris_lab.sweeps.meter import Meter

SHARED = ("env", "episodes", "slots", "seeds")  # set for the file, and open to each policy
_FIGURE = ("title", "x_label", "y_label", "metric", "bandwidth_hz", "negate", "qos_line")
TOP = (*SHARED, "test_seed", "split", "score", "config", "grid", "policy", "solvers", "agents", *_FIGURE)
TRAINED = ("train", "trainer", "algorithm")
_AGENT_FOLDER = "saved.agent"  # no module can have this name
_TYPE_NAMES: dict[type, str] = {dict: "a table", list: "a list", str: "text"}
_TRAIN = ("algo", "policy", "steps", "elements_range", "init", "chooses")
_HELD_OUT = ("test", "validation")  # the parts of a trace that nothing learns from
_OWN = ("options", "solved_link", "assisted")  # the keys of a policy that is not ours
_SHIPPED: dict[str, dict[str, Any]] = {
    "pretrained": {"pretrained": True},
    "model-free": {"pretrained": "model-free", "label": "model-free"},
    "hand-set": {"pretrained": "hand-set", "label": "hand-set"},
}
Table = dict[str, Any]
Made = tuple[Any, Table]  # a policy, and what else its training made


class Place(NamedTuple):
    """Where a policy is planned or made."""

    env: Any  # the env that scores it
    settings: Table  # which made that env
    seed: int
    folder: Path  # the sweep file's in the driver, and a scratch folder with the `files` in a worker
    files: dict[str, bytes]  # that travel with the cell
    function: Any  # the user's, if the policy names one


def typed(name: str, value: Any, kind: type, keys: tuple[str, ...] = ()) -> Any:
    """The value, if it is of this type. A table may hold only the `keys`, if any are given."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}, expected {_TYPE_NAMES[kind]}")
    if keys and isinstance(value, dict):
        for key in value:
            checks.known(f"key in {name}", key, keys)
    return value


def refuse_slipped(table: Table, where: str, own: tuple[str, ...]) -> None:
    """In TOML, a line below a table's head belongs to that table."""
    slipped = [key for key in TOP if key in table and key not in own]
    if slipped:
        raise ValueError(f"{slipped[0]} stands inside {where}: move that line above the first [table] of the file")


def _agent_files(folder: Path) -> dict[str, bytes]:
    from agents.storage import saving

    return {name: (folder / name).read_bytes() for name in (saving.WEIGHTS_FILE, saving.CONFIG_FILE)}


def _plan_solver(policy: Table, place: Place) -> Table:
    link = place.env.unwrapped
    check_policy(policy["solver"], link.config, policy["options"], link.channel_source)
    return {"solver": policy["solver"], "options": policy["options"]}


def _make_solver(task: Table, place: Place) -> Made:
    return (task["solver"], task["options"]), {}


def _plan_shipped(policy: Table, place: Place) -> Table:
    from agents.networks.hand_set import hand_set_gains
    from agents.storage.shipped import weights_checksum

    config = place.env.unwrapped.config
    onnx = {"onnx": True} if checks.switch("onnx", policy.get("onnx", False)) else {}
    if onnx and not config.shows_channels:
        raise ValueError("onnx = true is for agents with no state, and those for this env are recurrent: leave it out")
    if policy["pretrained"] == "hand-set" and not onnx:
        return {"pretrained": "hand-set", "hand_set": hand_set_gains(config)}
    if policy["pretrained"] not in (True, "model-free"):
        raise ValueError(
            f'pretrained is {policy["pretrained"]!r}, expected true, "model-free" or, without onnx, "hand-set"'
        )
    model_free = policy["pretrained"] is not True
    return {"pretrained": weights_checksum(place.env, model_free), "model_free": model_free} | onnx


def _make_shipped(task: Table, place: Place) -> Made:
    import agents

    if "hand_set" in task:
        return agents.hand_set(place.env), {}
    agent = agents.pretrained(place.env, model_free=task["model_free"])
    if not task.get("onnx"):
        return agent, {}
    import onnxruntime

    agents.export_onnx(agent, place.folder / "agent.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession((place.folder / "agent.onnx").read_bytes(), options)
    name = session.get_inputs()[0].name
    return lambda observation: session.run(None, {name: observation[None]})[0][0], {}


def _plan_saved(policy: Table, place: Place) -> Table:
    import agents

    agents.load(place.folder / policy["agent"], place.env, transfer=True)
    for name, data in _agent_files(place.folder / policy["agent"]).items():
        place.files[f"{_AGENT_FOLDER}/{name}"] = data
    return {"agent": True}


def _make_saved(task: Table, place: Place) -> Made:
    import agents

    return agents.load(place.folder / _AGENT_FOLDER, place.env, transfer=True), {}


def _plan_solved(policy: Table, place: Place) -> Table:
    """On a flight or another source with hooks, a policy acts behind `SolvedLink` unless it says otherwise."""
    assisted = policy.get("assisted", False)
    if assisted is not False:
        if policy.get("solved_link"):
            raise ValueError("a policy has both assisted and solved_link, and can act behind only one: keep assisted")
        return {"assisted": list(Assisted(place.env, None if assisted is True else assisted).chooses)}
    if not checks.switch("solved_link", policy.get("solved_link", bool(place.env.unwrapped.simulator.hooked))):
        return {}
    if not SolvedLink(place.env).observation_space.shape[0]:  # type: ignore[index]
        raise ValueError(
            "behind SolvedLink this env shows nothing: give its channel_source observe(), or set solved_link = false"
        )
    return {"solved_link": True}


def behind_solver(env: Any, task: Table) -> Any:
    """The env as the task's policy meets it."""
    if "assisted" in task:
        return Assisted(env, task["assisted"])
    return SolvedLink(env) if task.get("solved_link") else env


def _steps_for(function: Any, steps: int | None) -> Table:
    return {"steps": steps} if steps and "steps" in inspect.signature(function).parameters else {}


def _plan_call(policy: Table, place: Place, given: tuple[str, ...]) -> Table:
    kind, options = policy["kind"], policy["options"]
    signature = inspect.signature(place.function)
    steps = checks.optional(checks.whole(1))("steps", policy.get("steps"))
    try:
        signature.bind(*given, **options | _steps_for(place.function, steps))
    except TypeError as error:
        passed = ", ".join([*given, *options])
        raise ValueError(f"{policy[kind]}{signature} cannot be called with {passed}: {error}") from None
    return {kind: True, "options": options, "steps": steps} | _plan_solved(policy, place)


def _make_function(task: Table, place: Place) -> Made:
    return functools.partial(place.function, **task["options"]) if task["options"] else place.function, {}


def _plan_algorithm(policy: Table, place: Place) -> Table:
    from starris_lab.sweeps.stock import algorithm_class

    name = algorithm_class(policy["algorithm"], policy["options"]).__name__
    steps = checks.whole(1)("steps", policy.get("steps"))
    return {"algorithm": name, "options": policy["options"], "steps": steps} | _plan_solved(policy, place)


def _make_trained(task: Table, place: Place) -> Made:
    """By a user's trainer, which must keep to its steps, or by a stock algorithm."""
    from stable_baselines3.common.utils import set_random_seed

    import agents
    from starris_lab.sweeps import stock

    held_out = {"trace_split": "train"} if place.settings.get("trace_split") in _HELD_OUT else {}
    trainer = place.function or functools.partial(stock.train, algorithm=task["algorithm"])
    env = behind_solver(make_link(task["env"], **place.settings | held_out), task)
    set_random_seed(place.seed)
    with Meter(task["steps"] if place.function else None) as meter:
        policy = trainer(env, place.seed, **task["options"] | _steps_for(trainer, task["steps"]))
    if policy is None:
        raise ValueError(
            "the trainer returned None, expected a policy: a model, or a function from observation to action"
        )
    # An agent that was trained elsewhere brings its slots with it.
    brought = policy.info.get("training", {}).get("steps", 0) if isinstance(policy, agents.Agent) else 0
    made = {"curve": meter.curve(), "slots_used": max(meter.slots, brought)}
    try:
        with warnings.catch_warnings(action="ignore"):
            agents.save(policy, place.folder / "agent")
    except ValueError:  # no format of ours holds it
        return policy, made
    return policy, made | {"agent": _agent_files(place.folder / "agent")}


def _plan_run(policy: Table, place: Place) -> Table:
    from agents.storage.shipped import weights_checksum
    from agents.training.runs import Run

    init = policy["train"].get("init")
    if init not in (None, "pretrained"):
        raise ValueError(f'init is {init!r}, expected "pretrained": fine-tune other agents with starris train')
    settings = dict(place.settings)
    if settings.get("trace_split") in _HELD_OUT:
        del settings["trace_split"]  # the run then takes the training part
    run = Run.plan(place.env.get_wrapper_attr("env_id"), settings, seed=place.seed, **policy["train"]).stored()
    run["settings"].pop("trace", None)
    if run["chooses"] is None:  # so that the cells of earlier releases keep their keys
        del run["chooses"]
    if init is None:
        return {"train": run}
    return {"train": run, "init": weights_checksum(place.env, run["algo"] != "gradient")}


def _make_run(task: Table, place: Place) -> Made:
    from agents.training import loop
    from agents.training.runs import Run

    # The task only names these.
    own = {k: v for k, v in place.settings.items() if callable(v) or (k in ("trace", "channel_source") and v)}
    fields = task["train"] | {"settings": task["train"]["settings"] | own}
    agent = loop.execute(place.folder / "agent", Run(**fields))
    made = {"curve": agent.info["training"]["curve"], "slots_used": agent.info["training"]["steps"]}
    return agent, made | {"agent": _agent_files(place.folder / "agent")}


class PolicyKind(NamedTuple):
    """What the driver and a worker do with one kind of policy."""

    plan: Callable[[Table, Place], Table]  # the policy's part of a task, which has the kind as a key
    make: Callable[[Table, Place], Made]
    keys: tuple[str, ...] = ()  # that not every kind takes
    names_code: bool = False


KINDS = {
    "solver": PolicyKind(_plan_solver, _make_solver, ("options",)),
    "pretrained": PolicyKind(_plan_shipped, _make_shipped, ("onnx",)),
    "agent": PolicyKind(_plan_saved, _make_saved),
    "function": PolicyKind(
        functools.partial(_plan_call, given=("observation",)), _make_function, _OWN, names_code=True
    ),
    "train": PolicyKind(_plan_run, _make_run),
    "trainer": PolicyKind(
        functools.partial(_plan_call, given=("env", "seed")), _make_trained, (*_OWN, "steps"), names_code=True
    ),
    "algorithm": PolicyKind(_plan_algorithm, _make_trained, (*_OWN, "steps")),
}


def _kind_of(policy: Table) -> str:
    """The policy's one kind, which must take all of its keys."""
    particular = dict.fromkeys(key for kind in KINDS.values() for key in kind.keys)
    typed("policy", policy, dict, (*SHARED, *KINDS, *particular, "label", "config", "plot"))
    kinds = [kind for kind in KINDS if policy.get(kind, False) is not False]
    if len(kinds) != 1:
        raise ValueError(f"the policy {policy} needs exactly one of {', '.join(KINDS)}")
    (kind,) = kinds
    foreign = [key for key in particular if key in policy and key not in KINDS[kind].keys]
    if foreign:
        owners = " or ".join(name for name, each in KINDS.items() if foreign[0] in each.keys)
        raise ValueError(f"the policy {policy} has {foreign[0]}, which goes only with {owners}")
    return kind


def _check_train(table: Any) -> None:
    unknown = typed("train", table, dict).keys() - {*_TRAIN}
    if unknown:
        raise ValueError(
            f'train takes only {", ".join(_TRAIN)}: for {min(unknown)}, write algorithm = "PPO" with options'
        )


def _usual_label(policy: Table, kind: str) -> str:
    if kind == "train":
        return policy["train"].get("algo", "ppo")
    if kind == "pretrained":
        return kind
    last_part = Path(typed(kind, policy[kind], str)).name  # of a folder, or of a path to MODULE:NAME
    return last_part.rpartition(":")[2]


def _checked(policy: Any) -> Table:
    """The policy with its kind, its label and its options."""
    refuse_slipped(typed("policy", policy, dict), "a [[policy]]", (*SHARED, "config"))
    kind = _kind_of(policy)
    if kind == "train":
        _check_train(policy["train"])
    label = typed("label", policy.get("label", _usual_label(policy, kind)), str)
    options = typed("options", policy.get("options", {}), dict)
    return policy | {"kind": kind, "label": label, "options": options}


def read_policies(document: Table) -> list[Table]:
    policies = [{"solver": name} for name in typed("solvers", document.get("solvers", []), list)]
    policies += [
        _SHIPPED[name] if isinstance(name, str) and name in _SHIPPED else {"train": {"algo": name}}
        for name in typed("agents", document.get("agents", []), list)
    ]
    policies += typed("policy", document.get("policy", []), list)
    if not policies:
        raise ValueError("it has nothing to run: add solvers = [...], agents = [...] or a [[policy]]")
    return [_checked(policy) for policy in policies]


def learns(policy: Table) -> bool:
    return policy["kind"] in (*TRAINED, "agent") or is_fitted(str(policy.get("solver")))
