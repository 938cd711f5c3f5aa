"""A training run in a folder: rounds of learning, each followed by validation and an atomic checkpoint."""

import contextlib
import dataclasses
import json
import shutil
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import safetensors.torch
from safetensors import SafetensorError, safe_open
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch import Tensor
from tqdm import tqdm

from agents.networks.scenarios import family_of
from agents.storage import saving
from agents.storage.agent import Agent, fitted_record
from agents.storage.blueprint import Blueprint
from agents.storage.saving import RUN_FILE
from agents.training.assisted_learner import AssistedLearner
from agents.training.feedback_learner import FeedbackLearner
from agents.training.learners import make_learner, prefixed, section
from agents.training.runs import Run, init_folder
from agents.training.validation import Validator
from baselines.core.threads import one_torch_thread
from baselines.provenance.wrappers import layers_of
from starris_env.envs.registration import DEFAULT_ID
from starris_env.files import storage
from starris_env.files.storage import StrPath

CHECKPOINT_FILE = "checkpoint.safetensors"
_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini", ".ipynb_checkpoints")  # of file managers and notebooks
_LOGS = "tensorboard"
_RUN_VERSION = 5  # 1 has no "init", 2 no objective, 3 no channel_source, and 4 no "chooses"
_CHECKPOINT_VERSION = 1
_LEARNERS: dict[str, Any] = {"recurrent": FeedbackLearner, "assisted": AssistedLearner}


def read_run(folder: StrPath) -> Run:
    """The run that was started in `folder`."""
    path = Path(folder) / RUN_FILE
    if not path.is_file():
        raise ValueError(f"{folder} holds no run to resume: {RUN_FILE} is missing")
    try:
        return Run(**storage.read_document(path, "run", _RUN_VERSION)["run"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def write_checkpoint(path: Path, tensors: dict[str, Tensor], document: dict[str, Any]) -> None:
    """Plain tensors and a JSON document in one file, so that one rename replaces the whole checkpoint."""
    text = json.dumps(storage.header("checkpoint", _CHECKPOINT_VERSION) | document)
    with storage.atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(saving.plain_tensors(tensors), {"starris": text}))


def read_checkpoint(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get("starris", "")
        document = storage.parse_document(text, path, "checkpoint", _CHECKPOINT_VERSION)
        return safetensors.torch.load(path.read_bytes()), document
    except SafetensorError as error:
        raise ValueError(f"{path} is damaged ({error}): delete it to start the run again") from None


def _begin(folder: Path, run: Run, overwrite: bool) -> None:
    held = {path.name for path in folder.iterdir() if not path.name.startswith("._")}
    if not overwrite and held - {storage.LOCK_FILE, *_LITTER}:
        raise ValueError(f"{folder} is not empty: pass --resume to go on with its run, or --overwrite to replace it")
    for name in (saving.CONFIG_FILE, saving.WEIGHTS_FILE, CHECKPOINT_FILE):
        (folder / name).unlink(missing_ok=True)
    if (folder / RUN_FILE).exists():
        shutil.rmtree(folder / _LOGS, ignore_errors=True)
    storage.write_json(folder / RUN_FILE, storage.header("run", _RUN_VERSION) | {"run": run.stored()})


def _start_from(policy: Any, run: Run, env: gym.Env) -> Agent:
    """Load the run's `init` agent into the policy: all of it, or from another algorithm its network."""
    with warnings.catch_warnings(action="ignore"):
        agent = saving.load(init_folder(str(run.init), env, run.algo), env, transfer=True)
    if agent.built_in:
        raise ValueError(f"init was trained behind {agent.built_in[0].name}: go on training it with agents.move")
    if any(getattr(module, "use_sde", False) for module in agent.policy.modules()):
        raise ValueError("init was trained with use_sde=True, and starris train explores without it")
    try:
        if type(agent.policy) is type(policy):
            policy.load_state_dict(agent.policy.state_dict())
        else:
            source = next(module.net for module in agent.policy.modules() if hasattr(module, "net"))
            for module in [module for module in policy.modules() if hasattr(module, "net")]:
                module.net.load_state_dict(source.state_dict())  # type: ignore[union-attr]
            if hasattr(policy, "predictor"):
                policy.predictor.load_state_dict(agent.policy.get_submodule("predictor").state_dict())
    except RuntimeError:
        structural = ", ".join(family_of(env.get_wrapper_attr("config")).structural)
        raise ValueError(f"init's network has other inputs: keep its {structural} on or off") from None
    return agent


def _carry_out(folder: Path, run: Run, device: str, progress: bool) -> None:
    started = time.process_time()
    logger = Logger(None, [TensorBoardOutputFormat(str(folder / _LOGS))])
    learner = _LEARNERS.get(run.policy, make_learner)(run, device, logger)
    curve: list[dict[str, float]] = []
    env = gym.make(run.env, **run.settings)
    validate = Validator(run)
    fitted = fitted_record(env.get_wrapper_attr("trace_fingerprints"), validate.fingerprints)
    if (folder / CHECKPOINT_FILE).exists():
        tensors, document = read_checkpoint(folder / CHECKPOINT_FILE)
        learner.restore(tensors)
        best, curve = section("best", tensors), document["curve"]
        started -= curve[-1]["seconds"]
        fitted = document.get("fitted", fitted)
    elif run.init:
        inherited = _start_from(learner.policy, run, env).fitted_slots
        fitted = fitted_record(env.get_wrapper_attr("trace_fingerprints"), validate.fingerprints, inherited)

    round_steps = run.recipe["round_steps"]
    bar = tqdm(total=run.steps, initial=min(learner.steps_done, run.steps), unit="step", disable=not progress)
    with contextlib.closing(logger), bar:
        for index in range(len(curve) - 1, run.rounds):  # round -1 measures the untrained policy
            if index >= 0:
                steps = min(round_steps, run.steps - index * round_steps)
                learner.learn(index, steps)
                bar.update(steps)
            point = validate(learner.policy)
            if all(point["reward"] > earlier["reward"] for earlier in curve):
                best = {name: tensor.clone() for name, tensor in learner.policy.state_dict().items()}
            curve.append({"steps": learner.steps_done, "seconds": round(time.process_time() - started, 2), **point})
            bar.set_postfix_str(f"validation score {point['score']:.1%}")
            for name, value in point.items():
                logger.record(f"validation/{name}", value)
            logger.dump(learner.steps_done)
            tensors = learner.state() | prefixed("best", best)
            write_checkpoint(folder / CHECKPOINT_FILE, tensors, {"curve": curve, "fitted": fitted})

    learner.policy.load_state_dict(best)
    training = {"command": run.command(), "seed": run.seed, "steps": learner.steps_done, "curve": curve}
    config = env.get_wrapper_attr("config")
    blueprint = Blueprint(run.algo, run.policy, run.recipe["policy_kwargs"], run.env, config, run.elements_range)
    if run.chooses:
        blueprint = dataclasses.replace(blueprint, chooses=run.chooses, observed=env.get_wrapper_attr("observed_size"))
    saving.write_agent(folder, learner.policy, blueprint, training | fitted, layers_of(env))
    (folder / CHECKPOINT_FILE).unlink()


def execute(
    out: StrPath, run: Run, device: str = "cpu", resume: bool = False, overwrite: bool = False, progress: bool = False
) -> Agent:
    """Carry out a planned run; `train` describes the arguments."""
    if resume and overwrite:
        raise ValueError("--resume keeps the run and --overwrite replaces it: pass only one")
    folder = Path(out)
    saving.check_device(device)
    with storage.sole_use(folder), one_torch_thread():
        if resume and (folder / RUN_FILE).exists():
            stored = read_run(folder)
            if "trace_split" not in stored.settings:  # begun by a release that held nothing out
                run = dataclasses.replace(run, settings={k: v for k, v in run.settings.items() if k != "trace_split"})
            for name, value in vars(stored).items():
                if name != "recipe" and value != run.stored()[name]:
                    raise ValueError(f"the run in {folder} has {name}={value!r}, not {run.stored()[name]!r}")
            run = dataclasses.replace(stored, settings=run.settings)
        else:
            _begin(folder, run, overwrite)
        if not (folder / saving.CONFIG_FILE).exists():
            _carry_out(folder, run, device, progress)
    # An assisted agent's solver needs the user's functions, which no file holds.
    link = gym.make(run.env, **run.settings) if run.policy == "assisted" else None
    return saving.load(folder, link, device=device)


def train(
    out: StrPath,
    env: str = DEFAULT_ID,
    *,
    algo: str = "ppo",
    policy: str | None = None,
    seed: int = 0,
    steps: int | None = None,
    elements_range: tuple[int, int] | None = None,
    init: StrPath | None = None,
    chooses: Any = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Agent:
    """Train with the tuned settings, and save the round that did best on validation seeds in the folder `out`.

    Args:
        env: an env id; `settings` are its settings, or a `channel_source`. A trace's test part is left untouched.
        algo: "ppo", "sac", "td3", "ddpg", or "gradient" (model-based, not RL); for each element also "dqn" and "trpo".
        policy: "elementwise" (our network; the default), "per-element" (SB3's stock network, for each element), or
            "mlp" (the stock network on the env as it is; the default on the compact env). Where the env shows no
            channels, "gradient" trains the policy "recurrent", and the other algorithms "mlp". "assisted" is the
            stock network behind `baselines.Assisted`. It serves any problem, and "dqn" for discrete controls.
        chooses: what an assisted agent's action holds, as in `baselines.Assisted`.
        seed: the same seed gives the same agent on the same machine and libraries.
        steps: env steps; by default the tuned number. 0 saves the untrained policy.
        elements_range: train on surfaces of sizes across this range; for "gradient".
        init: fine-tune the agent in this folder, or with "pretrained" the shipped one, at a smaller step size.
        resume: go on from the folder's last checkpoint, if it has one. The other arguments must be the run's own.
        overwrite: replace the folder's run.
    """
    run = Run.plan(env, settings, algo, policy, seed, steps, elements_range, init, chooses)
    return execute(out, run, device, resume, overwrite, progress)
