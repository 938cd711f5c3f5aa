"""The paper's solvers, the certified oracles, and the scoring of any policy against them."""

from baselines.core.problem import Solution, SolverError
from baselines.feedback.wrapper import BeliefProbing
from baselines.flight.solved_link import SolvedLink
from baselines.scoring.evaluation import evaluate
from baselines.scoring.report import Report
from baselines.scoring.teacher import OracleInfo, demonstrations
from baselines.solving.catalogue import METHODS
from baselines.solving.methods import solve
from baselines.solving.named_policies import solver_policy
from starris_env.core.moved_modules import keep_importable

__all__ = [
    "METHODS",
    "BeliefProbing",
    "OracleInfo",
    "Report",
    "Solution",
    "SolvedLink",
    "SolverError",
    "demonstrations",
    "evaluate",
    "solve",
    "solver_policy",
]

keep_importable(__name__, {"problem": "core.problem", "report": "scoring.report", "teacher": "scoring.teacher"})
