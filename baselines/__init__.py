"""The paper's solvers, the certified oracles, and the scoring of any policy against them."""

from baselines.assisted.making import make_assisted_vec_env
from baselines.assisted.wrapper import Assisted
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
    "Assisted",
    "BeliefProbing",
    "OracleInfo",
    "Report",
    "Solution",
    "SolvedLink",
    "SolverError",
    "demonstrations",
    "evaluate",
    "make_assisted_vec_env",
    "solve",
    "solver_policy",
]

keep_importable(__name__, {"problem": "core.problem", "report": "scoring.report", "teacher": "scoring.teacher"})
