from baselines.methods import solve
