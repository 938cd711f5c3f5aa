"""The landscape of an own system. The physics is the user's function, and nothing else is known of it."""

import numpy as np
from torch import Tensor

from baselines.core.namespace import TorchNamespace
from baselines.core.problem import Problem
from baselines.multi_user.any_objective.landscape import Landscape, for_all_starts
from baselines.multi_user.any_objective.variables import Variables
from starris_env.problem.physics import Design, judge, play
from starris_env.problem.reception import Reception
from starris_env.problem.trial import ensure_tried


class OwnLandscape(Landscape):
    """It cannot ease the problem, so an exposure means nothing here."""

    def __init__(self, problem: Problem, variables: Variables, surface: np.ndarray | None) -> None:
        super().__init__(problem, variables, surface)
        arrays = [for_all_starts(array) for array in problem.channels.arrays()]
        self._channels = problem.channels.with_arrays(arrays, TorchNamespace())

    def play(self, design: Design, softness: float, exposure: Tensor | None) -> Reception:
        channels = self._channels.with_arrays(self._channels.arrays(), TorchNamespace(softness))
        return play(self.config, channels, design, self.weights)

    def try_functions(self, design: Design) -> None:
        ensure_tried(self.config, self._channels, design)
        judge(self.play(design, 0.0, None))
