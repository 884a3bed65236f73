"""The callback that brings the table to a LightningModule which knows nothing of it."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from lightning_ssag.data.sampler import BatchInfo, check_at_least, check_choice
from lightning_ssag.optim import SAGA, SSAG, SVRG
from lightning_ssag.optim.table import as_dtype, as_shares
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training import resume
from lightning_ssag.training.batch_norm import refuse_batch_norm
from lightning_ssag.training.compat import Callback
from lightning_ssag.training.feeds import Feed, SamplerFeed, find_feed
from lightning_ssag.training.labelled_feed import LabelledFeed
from lightning_ssag.training.methods import group_parameters
from lightning_ssag.training.module import SSAGModule
from lightning_ssag.training.strategies import check_strategy
from lightning_ssag.training.tables import adapt_probabilities, bind_table

Direction = Literal["average", "unbiased"]
_RULES: dict[str, type[TableOptimizer]] = {"average": SSAG, "unbiased": SAGA}


class StratifiedOptimization(Callback):
    """Adds a gradient table to any LightningModule whose batches each come from one stratum.

    An optimizer of this package is told the stratum. Any other finds the table's direction in `.grad`, and the
    Trainer's clipping then acts on that direction.

    Args:
        stratum_of: For your own loader: a function from a batch to its stratum, or to that of each of its samples.
        num_strata: With `stratum_of`: how many strata there are. They are the numbers from 0, or any strings.
        direction: `average` is SSAG's direction, and `unbiased` is SAGA's.
        strata: With `stratum_of`, in place of `num_strata`: the name of every stratum.
        weights: With `stratum_of`: each stratum's weight in the objective. By default all count alike.
        table_dtype: The rows' dtype, by default the parameters'.
        table_device: Where the rows live, by default with the parameters.
        table_params: Keep rows only for these submodules or parameters, by name. The rest take plain steps.
        allow_batch_norm: Accept BatchNorm in training mode, for strata that each hold all classes.
        on_changed_strata: What to do with a checkpoint whose strata are not the data's: `refuse` it, or keep its
            weights and `reset` the table.

    Raises:
        ValueError: Before the first update, for a set-up that would train wrongly. Later, for a batch that mixes
            strata or names an unknown one.
    """

    keeps_table = True

    def __init__(
        self,
        stratum_of: Callable[[Any], Any] | None = None,
        num_strata: int | None = None,
        direction: Direction = "average",
        *,
        strata: Sequence[str | int] | None = None,
        weights: Sequence[float] | None = None,
        table_dtype: str | torch.dtype | None = None,
        table_device: str | None = None,
        table_params: Sequence[str] | None = None,
        allow_batch_norm: bool = False,
        on_changed_strata: resume.OnChangedStrata = "refuse",
    ) -> None:
        check_choice("direction", direction, Direction)
        check_choice("on_changed_strata", on_changed_strata, resume.OnChangedStrata)
        check_at_least(1, num_strata=num_strata)
        if strata is not None and (len(set(strata)) != len(strata) or num_strata not in (None, len(strata))):
            raise ValueError(f"strata is {list(strata)} and num_strata is {num_strata}. List each stratum once.")
        self.num_strata = num_strata or len(strata or ())
        if stratum_of is None and (self.num_strata or weights is not None):
            raise ValueError("num_strata, strata and weights go with stratum_of. Pass it too, or leave them out.")
        if stratum_of is not None and not self.num_strata:
            raise ValueError("With stratum_of, say how many strata there are: pass num_strata= or strata=[...].")
        self.stratum_of, self.direction, self.strata = stratum_of, direction, strata
        self.weights = None if weights is None else as_shares(weights, self.num_strata, "weights")
        self.table_dtype, self.table_device, self.table_params = as_dtype(table_dtype), table_device, table_params
        self.allow_batch_norm, self.on_changed_strata = allow_batch_norm, on_changed_strata
        self._forget_run()

    def _forget_run(self) -> None:
        self.rule: TableOptimizer | None = None
        self._feed: Feed | None = None
        self._info = BatchInfo(0, 1.0, True, True, 0)
        self._saved: dict[str, Any] | None = None

    def make_feed(self, trainer: Trainer, accumulate: int) -> Feed:
        assert self.stratum_of is not None
        return LabelledFeed(trainer, accumulate, self.stratum_of, self.num_strata, self.strata, self.weights)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            check_strategy(trainer)
            self._forget_run()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(pl_module, SSAGModule):  # it does all of this itself, and takes `stratum_of` from here
            if not pl_module.keeps_table:
                raise ValueError(
                    f"method={pl_module.method!r} has no table, and an SSAGModule takes none from a callback. "
                    "Set method='ssag', or remove StratifiedOptimization."
                )
            return
        optimizer = self._only_optimizer(trainer, pl_module)
        feed = find_feed(trainer, trainer.accumulate_grad_batches)
        if isinstance(feed, SamplerFeed) and feed.sampler.schedule.chunks_per_update > 1:
            raise ValueError(f"sampling={feed.sampling!r} needs an SSAGModule. Use one, or set sampling='class'.")
        if feed.has_one_class_batches and not self.allow_batch_norm:
            refuse_batch_norm(pl_module)
        rule = optimizer if isinstance(optimizer, TableOptimizer) else self._build_rule(pl_module)
        if self._saved is not None:
            if not resume.resume_feed(self._saved, feed, self.on_changed_strata):
                rule.forget_strata()
            elif rule is not optimizer and "rule" in self._saved:
                rule.load_state_dict(self._saved.pop("rule"))
        bind_table(rule, feed)
        self.rule, self._feed = rule, feed

    def _only_optimizer(self, trainer: Trainer, pl_module: LightningModule) -> Optimizer:
        if len(trainer.optimizers) != 1 or not pl_module.automatic_optimization:
            raise ValueError(
                "StratifiedOptimization needs automatic optimization with one optimizer. With manual optimization, "
                "subclass SSAGModule, or remove the callback and call SSAG's step(stratum=j) yourself."
            )
        if any(type(callback).__name__ == "GradientAccumulationScheduler" for callback in trainer.callbacks):  # type: ignore[attr-defined]
            raise ValueError(
                "GradientAccumulationScheduler would let an update span two strata. "
                "Use Trainer(accumulate_grad_batches=...) instead."
            )
        optimizer = trainer.optimizers[0]
        if isinstance(optimizer, torch.optim.LBFGS | torch.optim.SparseAdam | SVRG):
            raise ValueError(
                f"{type(optimizer).__name__} cannot follow the table's direction. Use SSAG, SGD, Adam or AdamW."
            )
        return optimizer

    def _build_rule(self, pl_module: LightningModule) -> TableOptimizer:
        # Over all parameters, so that those which join the optimizer later are covered too.
        groups = group_parameters(pl_module, self.table_params)
        return _RULES[self.direction](groups, table_dtype=self.table_dtype, table_device=self.table_device)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        if self._feed is None:
            return
        if self._saved is not None:
            resume.resume_process(self._saved, self._feed, pl_module)
            self._saved = None
        self._info = self._feed.describe(batch, batch_idx)

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        # Lightning weighs all batches and ranks of an update alike, but a small stratum fills them unevenly.
        factor = self._info.loss_weight * trainer.accumulate_grad_batches
        if self._feed is not None and abs(factor - 1) > 1e-12:
            loss.register_hook(lambda gradient: gradient * factor)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        rule, feed = self.rule, self._feed
        if rule is None or feed is None:
            return
        if isinstance(feed, LabelledFeed) and not rule.has_own_probabilities:
            rule.set_probabilities([visits + 1 for visits in feed.visits])  # nobody knows the rates, so count them
        if rule is optimizer:
            rule.next_stratum = self._info.stratum
        elif _gradients_are_usable(trainer, optimizer):
            rule.write_directions(self._info.stratum, only=[p for g in optimizer.param_groups for p in g["params"]])

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self.rule is not None and self._feed is not None:
            adapt_probabilities(self.rule, self._feed)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self.rule is None or self._feed is None or "optimizer_states" not in checkpoint:
            return
        state = resume.capture(self._feed, pl_module, inside_update=not self._info.closes)
        if self.rule is not trainer.optimizers[0]:
            state["rule"] = self.rule.state_dict()
        checkpoint["callbacks"][self.state_key] = state

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if trainer.state.fn == "fit" and self.state_key in checkpoint["callbacks"]:
            self._saved = dict(checkpoint["callbacks"][self.state_key])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rule": None, "_feed": None}


def _gradients_are_usable(trainer: Trainer, optimizer: Optimizer) -> bool:
    """Under a GradScaler, see that the gradients are unscaled, and tell whether it will take this step."""
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    if scaler is None or not scaler.is_enabled():
        return True
    if getattr(optimizer, "_step_supports_amp_scaling", False):  # a fused one, which Lightning leaves to unscale itself
        scaler.unscale_(optimizer)
    gradients = [p.grad.to_dense() for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
    return bool(torch.nn.utils.get_total_norm(gradients, torch.inf).isfinite())
