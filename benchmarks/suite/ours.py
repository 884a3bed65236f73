"""The package's own rules, as learners."""

from contextlib import ExitStack
from unittest.mock import patch

from torch import Tensor
from torch.optim import Optimizer

from benchmarks.suite.peers import Learner, Run, parameters_with_gradients
from lightning_ssag import CurvedSSAG, StratifiedGradients
from lightning_ssag.optim.curvature import model, scale
from lightning_ssag.optim.methods import METHODS

_TAKEN_OUT = {
    "gradient": (model, "CAUTION", 1e20),  # every row is taken for noise
    "curvature": (scale, "GAIN", 0.0),
    "preconditioner": (CurvedSSAG, "_precondition", lambda *_: None),
}


class Rule(Learner):
    """An optimizer of the package, by the name of its method."""

    def make_optimizer(self, name: str) -> Optimizer:
        params = parameters_with_gradients(self.run)
        return METHODS[name].build(params, lr=self.run.lr, num_strata=self.run.num_sources)

    def step(self, update: int, source: int, gradient: Tensor) -> None:
        self.set_lr(update)
        self.optimizer.step(stratum=source)


class RuleWithout(Rule):
    """The curved rule with some of its parts taken out."""

    def __init__(self, run: Run, optimizer: str, parts: tuple[str, ...]) -> None:
        super().__init__(run, optimizer)
        self.parts = parts

    def step(self, update: int, source: int, gradient: Tensor) -> None:
        with ExitStack() as patches:
            for part in self.parts:
                patches.enter_context(patch.object(*_TAKEN_OUT[part]))
            super().step(update, source, gradient)


class Direction(Learner):
    """A direction of the table, left in `.grad` for another optimizer, as the callback does."""

    def __init__(self, run: Run, optimizer: str, direction: str = "curved") -> None:
        super().__init__(run, optimizer)
        self.gradients = StratifiedGradients(parameters_with_gradients(run), direction, [1] * run.num_sources)

    def step(self, update: int, source: int, gradient: Tensor) -> None:
        self.gradients.correct(source)
        super().step(update, source, gradient)
