"""The agents whose weights come with the package."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

from agents.storage import saving
from agents.storage.blueprint import Target
from agents.storage.saving import Agent

FOLDER = Path(__file__).parent.parent / "weights"


def weights_checksum() -> str:
    """Changes whenever a shipped agent does."""
    sums = [saving.read_info(folder)[0]["weights_sha256"] for folder in sorted(FOLDER.iterdir())]
    return hashlib.sha256("".join(sums).encode()).hexdigest()


def pretrained(env: Any, *, device: str = "cpu") -> Agent:
    """The shipped agent that suits `env` (an env, a vector env or an id) best.

    It warns if the env has settings that the agent was not trained on. `agent.info["training"]["command"]` is the
    command that made it.
    """
    target, fitting = Target.of(env), []
    for folder in sorted(FOLDER.iterdir()):
        info, blueprint = saving.read_info(folder)
        if not blueprint.obstacle(target, (info["observation_size"], info["action_size"])):
            differences = blueprint.differences(target.config)
            # Size and SNR come last, as a network carries over to them far better than to other hardware or knowledge.
            distance = len(differences.keys() - {"num_elements", "snr_db"}), len(differences)
            fitting.append((distance, folder, differences))
    if not fitting:
        config = target.config
        raise ValueError(
            f"no shipped agent fits an env with protocol={config.protocol!r}, csi_history={config.csi_history} and "
            f"reconfiguration_cost={config.reconfiguration_cost:g}: make one with starris train"
        )
    _, folder, differences = min(fitting)
    if differences:
        reasons = "; ".join(differences.values())
        warnings.warn(f"the shipped agent {folder.name!r} is outside its training: {reasons}", stacklevel=2)
    return saving.build(folder, target, device)
