"""The search behind the tuned options of the Mobile task's baselines, on validation seeds."""

import baselines

GRID = {
    "robust-lazy": ("threshold", (-0.2, 0.0, 0.2, 0.5, 1.0)),
    "robust-smooth": ("change_weight", (0.02, 0.05, 0.1, 0.3, 1.0)),
    "robust-learned": ("change_weight", (0, 0.3, 0.45, 0.6)),
}

if __name__ == "__main__":
    policies = {"robust": "robust"}
    for name, (option, values) in GRID.items():
        policies |= {f"{name} {option}={value}": (name, {option: value}) for value in values}
    print(baselines.evaluate(policies, "StarRIS-FD-Mobile-v0", episodes=6, split="validation", sca_slots=0))
