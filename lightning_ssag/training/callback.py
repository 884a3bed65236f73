"""The callback that brings the table to a LightningModule which knows nothing of it."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer

from lightning_ssag.data.loader import StratifiedLoader
from lightning_ssag.data.sampler import BatchInfo, check_at_least, check_choice
from lightning_ssag.optim import SAGA, SSAG, DampedSSAG
from lightning_ssag.optim.base import Disposable
from lightning_ssag.optim.table import as_dtype, as_shares
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training import resume
from lightning_ssag.training.batch_norm import refuse_batch_norm
from lightning_ssag.training.compat import Callback
from lightning_ssag.training.feeds import Feed, SamplerFeed, find_feed
from lightning_ssag.training.finders import join_searches
from lightning_ssag.training.fit_loop import allow_sequential_loader
from lightning_ssag.training.labelled_feed import LabelledFeed
from lightning_ssag.training.methods import group_parameters
from lightning_ssag.training.module import SSAGModule
from lightning_ssag.training.sharding import reshard
from lightning_ssag.training.strategies import check_ranks, prepare_strategy
from lightning_ssag.training.tables import adapt_probabilities, bind_table
from lightning_ssag.training.their_optimizer import gradients_are_usable, load_rule, only_optimizer, parameters_of

Direction = Literal["average", "unbiased", "damped"]
_RULES: dict[str, type[TableOptimizer]] = {"average": SSAG, "unbiased": SAGA, "damped": DampedSSAG}
_DEFAULT_DIRECTION = "damped"


class StratifiedOptimization(Callback):
    """Adds a gradient table to any LightningModule whose batches each come from one stratum.

    An optimizer of this package is told the stratum. Any other finds the table's direction in `.grad`, and the
    Trainer's clipping then acts on that direction.

    Args:
        stratum_of: For your own loader: a function from a batch to its stratum, or to that of each of its samples.
        num_strata: With `stratum_of`: how many strata there are. They are the numbers from 0, or any strings.
        direction: For an optimizer of your own: `average` is SSAG's direction, `unbiased` is SAGA's, and `damped` is
            DampedSSAG's. The default is `damped`, which measured best, with momentum too.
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
        direction: Direction | None = None,
        *,
        strata: Sequence[str | int] | None = None,
        weights: Sequence[float] | None = None,
        table_dtype: str | torch.dtype | None = None,
        table_device: str | None = None,
        table_params: Sequence[str] | None = None,
        allow_batch_norm: bool = False,
        on_changed_strata: resume.OnChangedStrata = "refuse",
    ) -> None:
        check_choice("direction", direction or _DEFAULT_DIRECTION, Direction)
        check_choice("on_changed_strata", on_changed_strata, resume.OnChangedStrata)
        check_at_least(1, num_strata=num_strata)
        strata = None if strata is None else list(strata)
        if strata is not None and (len(set(strata)) != len(strata) or num_strata not in (None, len(strata))):
            raise ValueError(f"strata is {strata} and num_strata is {num_strata}. List each stratum once.")
        if stratum_of is not None and not callable(stratum_of):
            raise ValueError(f"stratum_of is {stratum_of!r}. Give a function from a batch to its stratum.")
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
        self._inside_update = self._has_stepped = self._is_new_epoch = False
        self._saved: dict[str, Any] | None = None
        self._first_random_state: dict[str, Any] | None = None
        self._undoings: list[Callable[[], None] | None] = []

    def make_feed(self, trainer: Trainer, accumulate: int) -> Feed:
        assert self.stratum_of is not None
        if isinstance(trainer.train_dataloader, StratifiedLoader):
            raise ValueError(
                "stratum_of is for a loader of your own, and the data module knows its strata already. Leave out "
                "stratum_of, num_strata and weights, and choose the strata with the data module's labels=."
            )
        self._feed = LabelledFeed(trainer, accumulate, self.stratum_of, self.num_strata, self.strata, self.weights)
        return self._feed

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        prepare_strategy(trainer)
        if stage != "fit":
            return
        if sum(isinstance(callback, StratifiedOptimization) for callback in trainer.callbacks) > 1:  # type: ignore[attr-defined]
            raise ValueError("The Trainer has StratifiedOptimization twice. Keep one.")
        self._forget_run()
        self._undoings.append(join_searches(self, trainer, pl_module))
        self._first_random_state = resume.random_state(trainer.strategy.root_device)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.train_dataloader is None:  # or else configure_optimizers has started the loader already
            self._first_random_state = resume.random_state(trainer.strategy.root_device)

    def teardown(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        while self._undoings:
            if undo := self._undoings.pop():
                undo()

    on_exception = teardown

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._undoings.append(allow_sequential_loader(trainer))
        self._is_new_epoch = True
        if isinstance(pl_module, SSAGModule):  # it does all of this itself, and takes `stratum_of` from here
            if not pl_module.keeps_table:
                raise ValueError(
                    f"method={pl_module.method!r} has no table, and an SSAGModule takes none from a callback. "
                    "Set method='ssag', or remove StratifiedOptimization."
                )
            self._warn_of_unused_settings(trainer.optimizers[0])
            return
        optimizer = only_optimizer(trainer, pl_module)
        feed = find_feed(trainer, trainer.accumulate_grad_batches)
        reshard(pl_module)
        check_ranks(pl_module, feed)
        if isinstance(feed, SamplerFeed) and feed.sampler.schedule.chunks_per_update > 1:
            raise ValueError(f"sampling={feed.sampling!r} needs an SSAGModule. Use one, or set sampling='class'.")
        if isinstance(optimizer, TableOptimizer):
            self._warn_of_unused_settings(optimizer)
        rule = optimizer if isinstance(optimizer, TableOptimizer) else self._build_rule(pl_module, optimizer)
        if self._saved is not None:
            if not resume.resume_feed(self._saved, feed, self.on_changed_strata):
                rule.forget_strata()
            elif rule is not optimizer and "rule" in self._saved:
                load_rule(rule, self._saved.pop("rule"), self.on_changed_strata)
        bind_table(rule, feed)
        self.rule, self._feed = rule, feed

    def _warn_of_unused_settings(self, optimizer: Optimizer) -> None:
        unused = [name for name in ("table_dtype", "table_device", "table_params") if getattr(self, name) is not None]
        if self.direction is not None and not isinstance(optimizer, _RULES[self.direction]):
            unused.append("direction")
        if self.weights is not None and getattr(optimizer, "has_own_weights", False):
            unused.append("weights")
        if unused:
            rank_zero_warn(
                f"{type(optimizer).__name__} keeps its own table, so StratifiedOptimization's {' and '.join(unused)} "
                "will have no effect. Make that choice on the optimizer or the SSAGModule."
            )

    def _build_rule(self, pl_module: LightningModule, optimizer: Optimizer) -> TableOptimizer:
        # Over all parameters, so that those which join the optimizer later are covered too.
        groups = group_parameters(pl_module, self.table_params)
        build = _RULES[self.direction or _DEFAULT_DIRECTION]
        rule = build(groups, table_dtype=self.table_dtype, table_device=self.table_device)
        self._cover(rule, parameters_of(optimizer))
        return rule

    def _cover(self, rule: TableOptimizer, params: list[Tensor]) -> None:
        """Take in parameters that were made later, or that belong to no module."""
        known = set(parameters_of(rule))
        if unknown := [param for param in params if param not in known]:
            rule.add_param_group({"params": unknown, "table": self.table_params is None})

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._undoings.append(allow_sequential_loader(trainer))  # it may have been reloaded
        feed = self._feed
        if feed is not None and not (self._is_new_epoch and feed.random_state_at_epoch_start):  # as resumed
            # The first epoch's loader was started before any hook of training.
            first = self._first_random_state if trainer.current_epoch == 0 else None
            feed.random_state_at_epoch_start = first or resume.random_state(trainer.strategy.root_device)
        self._is_new_epoch = True

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        is_new_epoch, self._is_new_epoch = self._is_new_epoch, False
        feed = self._feed
        if self.rule is None or feed is None:
            return
        # Not sooner, since a module may choose its layers' modes at the start of each epoch.
        if is_new_epoch and feed.has_one_class_batches and not self.allow_batch_norm:
            refuse_batch_norm(pl_module)
        if self._saved is not None:
            resume.resume_process(self._saved, feed, pl_module)
            self._saved = None
        self._info = feed.describe(batch, batch_idx)
        self.rule.prefetch(self._info.stratum)
        self._inside_update, self._has_stepped = True, False
        accumulate = trainer.accumulate_grad_batches
        if accumulate != feed.accumulate or self._info.opens != (batch_idx % accumulate == 0):
            raise ValueError(
                f"The Trainer's update at batch {batch_idx} would span two strata. Keep accumulate_grad_batches as it "
                "was when the run began, or change it by resuming from the end of an epoch."
            )

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        # Lightning weighs all batches and ranks of an update alike, but a small stratum fills them unevenly.
        factor = self._info.loss_weight * trainer.accumulate_grad_batches
        if self.rule is not None and abs(factor - 1) > 1e-12:
            loss.register_hook(lambda gradient: gradient * factor)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Optimizer) -> None:
        rule, feed = self.rule, self._feed
        keeper = optimizer if rule is None else rule  # an SSAGModule's, or ours
        rates = feed.new_rates if isinstance(feed, LabelledFeed) else None
        if rates is not None and isinstance(keeper, TableOptimizer) and not keeper.has_own_probabilities:
            keeper.set_probabilities(rates)
        if rule is None:
            return
        if self._has_stepped:
            raise ValueError(
                f"{type(optimizer).__name__} computes a batch's gradient more than once, and a row holds one. "
                "Use SSAG, SGD, Adam or AdamW."
            )
        self._has_stepped = True
        if rule is optimizer:
            rule.next_stratum = self._info.stratum
        elif gradients_are_usable(trainer, optimizer):
            params = parameters_of(optimizer)
            self._cover(rule, params)
            rule.write_directions(self._info.stratum, only=params)

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._inside_update = not self._info.closes
        if self.rule is not None and self._feed is not None:
            adapt_probabilities(self.rule, self._feed)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        if self.rule is None or self._feed is None or "optimizer_states" not in checkpoint:
            return
        state = resume.capture(self._feed, pl_module, self._inside_update)
        if self.rule is not trainer.optimizers[0]:
            state["rule"] = self.rule.state_dict()
        checkpoint["callbacks"][self.state_key] = state

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("callbacks", {}).get(self.state_key, {})
        # A run that is under way loads one only when a finder puts back what its search has changed.
        if trainer.state.fn == "fit" and self._feed is None and saved:
            self._saved = dict(saved)
        if isinstance(saved.get("rule"), Disposable):
            del saved["rule"]  # Lightning is about to make a deep copy of each callback's state

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "rule": None, "_feed": None, "_saved": None, "_undoings": []}
