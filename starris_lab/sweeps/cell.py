"""The work of one cell. All that goes in and comes out is plain data, so a worker needs none of the driver's files."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import baselines
from starris_env import __version__
from starris_env.envs.registration import make_link


def _exported(agent: Any, scratch: Path) -> Any:
    """The agent as a function that runs on one thread of ONNX Runtime."""
    import onnxruntime

    from agents import export_onnx

    export_onnx(agent, scratch / "agent.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession((scratch / "agent.onnx").read_bytes(), options)
    name = session.get_inputs()[0].name
    return lambda observation: session.run(None, {name: observation[None]})[0][0]


def _score(task: dict[str, Any], trace: bytes | None, scratch: Path) -> dict[str, Any]:
    if task["starris"] != __version__:
        raise ValueError(f"the worker has starris {__version__} and the driver {task['starris']}: install the same")
    own_channels = {}
    if trace is not None:
        (scratch / task["trace"]).write_bytes(trace)
        own_channels["trace"] = str(scratch / task["trace"])
    env = make_link(task["env"], max_episode_steps=task["slots"], **task["config"], **own_channels)
    result: dict[str, Any] = {}
    policy: Any
    if "solver" in task:
        policy = task["solver"], task["options"]
    elif "train" in task:
        from agents.storage import saving
        from agents.training import loop
        from agents.training.runs import Run

        run = Run(**task["train"] | {"settings": task["train"]["settings"] | own_channels})
        policy = loop.execute(scratch / "agent", run)
        result["curve"] = policy.info["training"]["curve"]
        result["agent"] = {n: (scratch / "agent" / n).read_bytes() for n in (saving.WEIGHTS_FILE, saving.CONFIG_FILE)}
    elif "hand_set" in task:
        from agents import hand_set

        policy = hand_set(env)
    else:
        from agents import pretrained

        policy = pretrained(env, model_free=task.get("model_free", False))
        policy = _exported(policy, scratch) if task.get("onnx") else policy
    report = baselines.evaluate({"": policy}, env, episodes=task["episodes"], seed=task["test_seed"], sca_slots=0)
    report.meta["config"]["trace"] = task["trace"]
    return result | {"meta": report.meta, "rows": report.rows}


def run_cell(task: dict[str, Any], trace: bytes | None) -> dict[str, Any]:
    """The cell's rows and what else it made, or its `error`."""
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = _score(task, trace, Path(scratch))
        except Exception as error:
            return {"error": f"{type(error).__name__}: {error}"}
    notes = sorted({str(warning.message) for warning in caught if warning.category is UserWarning})
    return result | {"warnings": notes, "seconds": round(time.perf_counter() - started, 2)}
