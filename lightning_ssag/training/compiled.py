"""Compiled updates. A table's rule is fused with the passes; any other optimizer gets a compiled gradient."""

import logging
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lightning_ssag.data.sampler import BatchInfo
from lightning_ssag.optim.tabled import Plan, TableOptimizer
from lightning_ssag.training.schedulers import SchedulerClock

if TYPE_CHECKING:
    from lightning_ssag.training.module import SSAGModule

log = logging.getLogger("lightning_ssag")

# Updates in one graph. More of them share the cost of the call, and take longer to compile.
UPDATES_PER_GRAPH = 3


class _Loss(nn.Module):
    """`functional_call` can only call `forward`."""

    def __init__(self, module: "SSAGModule") -> None:
        super().__init__()
        self.module = module

    def forward(self, batch: Any) -> Tensor:
        return self.module.loss(batch)


def _gradients(
    loss: _Loss, params: dict[str, Tensor], buffers: dict[str, Tensor], batch: Any
) -> tuple[dict[str, Tensor], Tensor]:
    def evaluate(params: dict[str, Tensor], buffers: dict[str, Tensor]) -> Tensor:
        return torch.func.functional_call(loss, (params, buffers), (batch,))

    return torch.func.grad_and_value(evaluate)(params, buffers)


def _updates(owner: "Compiled", batches: Sequence[Any], strata: Tensor, numbers: Tensor) -> list[Tensor]:
    optimizer, module, losses = owner.optimizer, owner.loss.module, []
    assert isinstance(optimizer, TableOptimizer)
    groups = len(owner.groups)
    for index, batch in enumerate(batches):
        gradients, loss = _gradients(owner.loss, owner.params, owner.buffers, batch)
        module.clip(list(gradients.values()))
        weight, importance, *rest = numbers[index].unbind()
        plan = Plan(strata[index : index + 1], owner.groups, rest[:groups], weight, importance, rest[groups:])
        optimizer.apply(plan, {owner.params[name]: gradient for name, gradient in gradients.items()})
        losses.append(loss)
    return losses


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    # Graphs are cached on the code object, up to a small limit. A copy keeps one run from using up another's.
    own = FunctionType(function.__code__.replace(), function.__globals__)
    # With fallback_random, dropout draws the numbers that it would draw uncompiled.
    return torch.compile(own, fullgraph=True, dynamic=False, options={"fallback_random": True})


class Compiled:
    """Only batches of the usual size are compiled, so there is one graph. If compiling fails, training goes on."""

    def __init__(self, module: "SSAGModule", optimizer: Optimizer) -> None:
        self.loss, self.optimizer = _Loss(module), optimizer
        self.params: dict[str, Tensor] = {}
        self.buffers: dict[str, Tensor] = {}
        self.groups: list[dict[str, Any]] = []
        self._usual_size = 0
        self._failed = self._usable = self._fuses = False
        self._gradients, self._updates = _compile(_gradients), _compile(_updates)
        log.info("Compiling the updates. That can take a minute the first time.")

    def start_block(self, infos: Sequence[BatchInfo]) -> None:
        """Call this after the block's first update, which shows what has a gradient and gives the table its rows."""
        self.params = {name: param for name, param in self.loss.named_parameters() if param.requires_grad}
        self.buffers = dict(self.loss.named_buffers())
        # Copies, because a graph that touches `param_groups` is compiled again whenever lr changes.
        self.groups = [{**group, "lr": None} for group in self.optimizer.param_groups]
        self._usual_size = self._usual_size or max(info.samples for info in infos)
        # The graph gives zeros where autograd gives None, and optimizers tell the two apart.
        self._usable = not self._failed and all(param.grad is not None for param in self.params.values())
        optimizer = self.optimizer
        self._fuses = (
            isinstance(optimizer, TableOptimizer)
            and optimizer.table.device is None
            and all(info.opens and info.closes for info in infos)
        )

    def fusable(self, infos: Sequence[BatchInfo], start: int) -> int:
        """How many updates from `start` on `update` can take: a graph's worth, or none."""
        if not (self._usable and self._fuses):
            return 0
        sizes = [info.samples for info in infos[start : start + UPDATES_PER_GRAPH]]
        return UPDATES_PER_GRAPH if sizes == [self._usual_size] * UPDATES_PER_GRAPH else 0

    def update(self, batches: Sequence[Any], infos: Sequence[BatchInfo], clock: SchedulerClock) -> list[Tensor]:
        """Make whole updates, and return their losses."""
        optimizer, plans = self.optimizer, []
        assert isinstance(optimizer, TableOptimizer)
        for info in infos:
            plans.append(optimizer.plan(info.stratum))
            clock.after_update()
        param = next(iter(self.params.values()))
        strata = torch.tensor([plan.stratum for plan in plans], device=param.device)
        numbers = [(plan.weight, plan.importance, *plan.lrs, *plan.extra) for plan in plans]
        dtype = torch.promote_types(param.dtype, torch.float32)
        losses = self._attempt(
            self._updates, self, batches, strata, torch.tensor(numbers, dtype=dtype, device=param.device)
        )
        if losses is None:
            losses = [
                self._update_uncompiled(optimizer, batch, plan) for batch, plan in zip(batches, plans, strict=True)
            ]
        optimizer.table.sum_afresh_if_due()
        return losses

    def _update_uncompiled(self, optimizer: TableOptimizer, batch: Any, plan: Plan) -> Tensor:
        optimizer.zero_grad()
        loss = self.loss(batch)
        loss.backward()
        with torch.no_grad():
            gradients = optimizer.gradients()
            self.loss.module.clip(list(gradients.values()))
            optimizer.apply(plan, gradients)
        return loss.detach()

    def backward(self, batch: Any, info: BatchInfo) -> Tensor | None:
        """Add the batch's weighted gradient to `.grad` and return its loss, or return None and do nothing."""
        if not self._usable or self._fuses or info.samples != self._usual_size:
            return None
        result = self._attempt(self._gradients, self.loss, self.params, self.buffers, batch)
        if result is None:
            return None
        for name, gradient in result[0].items():
            param = self.params[name]
            weighted = gradient if info.loss_weight == 1 else gradient * info.loss_weight
            if param.grad is not None:
                param.grad.add_(weighted)
            elif weighted.stride() == param.stride():
                param.grad = weighted
            else:  # fused optimizers take the layouts to be the same
                param.grad = torch.empty_like(param).copy_(weighted)
        return result[1]

    def _attempt(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """With `fullgraph`, a failure to compile comes before anything has run."""
        try:
            with torch.no_grad():
                return function(*arguments)
        except Exception as error:  # torch has no public base class for these; a true error recurs uncompiled
            self._failed, self._usable = True, False
            cause = next((line for line in str(error).splitlines() if line.strip()), type(error).__name__)
            log.warning(f"Could not compile ({cause[:200]}). Training goes on uncompiled, to the same weights.")
            return None
