"""Tune the four algorithms of first_experiment.toml alike, with one seed, on validation episodes.

Six trials choose each one's network, from the middle of the other ranges. Eight more, with the best of those,
choose its learning rate and exploration.
"""

import copy
import itertools
from pathlib import Path

from starris_lab import load_results
from starris_lab.sweeps.grid import unfold
from starris_lab.sweeps.runner import run_sweeps, shipped_experiment

ACTIVATIONS = ("ReLU", "Tanh")
WEIGHT_DECAYS = (0.0, 1e-3, 1e-2)
LEARNING_RATES = (3e-4, 1e-3, 3e-3)
EXPLORATION = {
    "DDPG": ("action_noise", (0.2, 0.5, 1.0)),
    "TD3": ("action_noise", (0.2, 0.5, 1.0)),
    "SAC": ("ent_coef", (0.003, 0.01, 0.03)),
    "PPO": ("log_std_init", (-2, -1, 0)),
}
FOLDER = Path("runs/tune_first_experiment")


def trial(policy, activation, decay, rate, exploration):
    name, options = EXPLORATION[policy["algorithm"]][0], copy.deepcopy(policy["options"])
    options["learning_rate"] = [rate, 0]
    options["policy_kwargs"] |= {"activation_fn": activation, "optimizer_kwargs": {"weight_decay": decay}}
    (options["policy_kwargs"] if name == "log_std_init" else options)[name] = exploration
    label = f"{policy['algorithm']}, {activation}, weight_decay={decay}, learning_rate={rate}, {name}={exploration}"
    return policy | {"label": label, "options": options}


def best_of(policy, choices):
    """The choice that earns most."""
    document, path = shipped_experiment("first_experiment")
    trials = [trial(policy, *choice) for choice in choices]
    document |= {"policy": trials, "split": "validation", "seeds": [100], "score": False}
    run_sweeps({FOLDER: unfold(document, path)})
    rewards = load_results(FOLDER).groupby("policy", sort=False)["reward"].mean()[[each["label"] for each in trials]]
    print(rewards.round(3).to_string(header=False), flush=True)
    return choices[rewards.argmax()]


if __name__ == "__main__":
    for policy in shipped_experiment("first_experiment")[0]["policy"]:
        if "algorithm" in policy:
            explorations = EXPLORATION[policy["algorithm"]][1]
            best = best_of(
                policy, list(itertools.product(ACTIVATIONS, WEIGHT_DECAYS, LEARNING_RATES[1:2], explorations[1:2]))
            )
            best = best_of(policy, [(*best[:2], *rest) for rest in itertools.product(LEARNING_RATES, explorations)])
            print("chosen:", trial(policy, *best)["label"], flush=True)
