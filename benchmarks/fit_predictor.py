"""Refit the channel predictor that `robust-learned` ships for the Mobile task, from training seeds."""

from baselines.imperfect.learned_prediction.predictor import SHIPPED_FILE, refit_shipped

if __name__ == "__main__":
    refit_shipped()
    print(f"wrote {SHIPPED_FILE}")
