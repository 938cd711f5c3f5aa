"""The paper's solvers, the certified oracles, and the scoring of any policy against them."""

from baselines.methods import METHODS, solve
from baselines.policies import solver_policy
from baselines.problem import Solution, SolverError
from baselines.report import Report
from baselines.scoring import evaluate
from baselines.teacher import OracleInfo, demonstrations

__all__ = [
    "METHODS",
    "OracleInfo",
    "Report",
    "Solution",
    "SolverError",
    "demonstrations",
    "evaluate",
    "solve",
    "solver_policy",
]
