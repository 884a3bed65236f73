"""The updates of one run of an SSAGModule: backward passes, the step, and what comes between epochs."""

import copy
from collections import UserDict
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch import Tensor

from lightning_ssag.data.loader import Block
from lightning_ssag.data.sampler import BatchInfo
from lightning_ssag.optim import SVRG
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training.compiled import Compiled
from lightning_ssag.training.feeds import Feed, LoaderFeed, ends_epoch
from lightning_ssag.training.methods import clip_parameters
from lightning_ssag.training.neyman import adapt_allocation
from lightning_ssag.training.schedulers import SchedulerClock
from lightning_ssag.training.sharding import sharded_modules
from lightning_ssag.training.tables import adapt_probabilities

if TYPE_CHECKING:
    from lightning_ssag.training.module import SSAGModule

_HOOKS_OF_AN_UPDATE = ("on_before_backward", "on_after_backward", "on_before_optimizer_step")


class Updater:
    """The first update of a Lightning batch goes through Lightning. The rest of a block goes straight to PyTorch,
    unless something could tell the difference: other ranks, a GradScaler, or a hook of the user's."""

    def __init__(self, module: "SSAGModule", feed: Feed) -> None:
        self.module, self.feed, self.trainer = module, feed, module.trainer
        self.optimizer = self.trainer.optimizers[0]
        self.clock = SchedulerClock(self.trainer, module.scheduler_interval, module.scheduler_monitor)
        self.inside_update = self._step_is_watched = False
        self._scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        self._sharded = sharded_modules(module)
        self._prefetches = isinstance(self.optimizer, TableOptimizer) and self.optimizer.table.device is not None
        obstacle = self._obstacle_to_direct_updates()
        self._may_go_direct = obstacle is None
        has_blocks = isinstance(feed, LoaderFeed) and feed.loader.block_size > 1
        self.batches_differ_from_updates = has_blocks or feed.accumulate > 1 or feed.sampling in ("neyman", "full")
        if not has_blocks:
            obstacle = "it works on blocks, and the data's block_size is 1"
        if module.compile_blocks and obstacle:
            rank_zero_info(f"compile is off, because {obstacle}.")
        self._compiled = Compiled(module, self.optimizer) if module.compile_blocks and not obstacle else None

    def _obstacle_to_direct_updates(self) -> str | None:
        if self.trainer.world_size > 1:
            return "there are several processes"
        if self._sharded:
            return "the model is sharded"
        if self._scaler is not None:
            return "a GradScaler must see every update"
        theirs = [c for c in self.trainer.callbacks if not type(c).__module__.startswith("lightning_ssag.")]  # type: ignore[attr-defined]
        hooks = [(self.module, LightningModule, name) for name in (*_HOOKS_OF_AN_UPDATE, "backward")]
        for owner, base, name in hooks + [(c, Callback, name) for c in theirs for name in _HOOKS_OF_AN_UPDATE]:
            if is_overridden(name, owner, base):
                return f"{type(owner).__name__}.{name} must see every update"
        return None

    def run(self, batch: Any, batch_idx: int) -> Tensor:
        """Train on one Lightning batch, and return its mean loss."""
        self.clock.settle()
        for part in self._sharded:  # a validation leaves whole copies of the weights, which would hide SVRG's swap
            part.reshard()
        if isinstance(batch, Block):
            loss = self._train_on_block(self.trainer.precision_plugin.convert_input(batch.batches), batch.infos)
        else:
            loss = self._train_on(batch, self.feed.describe(batch, batch_idx), direct=False)
        if isinstance(self.optimizer, TableOptimizer):
            adapt_probabilities(self.optimizer, self.feed)
        adapt_allocation(self.module, self.feed)
        if ends_epoch(self.trainer, batch_idx):
            self.clock.after_epoch()
        return loss

    def _train_on_block(self, batches: list[Any], infos: list[BatchInfo]) -> Tensor:
        losses: list[Tensor] = []
        direct = False
        for batch, info in zip(batches, infos, strict=True):
            losses.append(self._train_on(batch, info, direct))
            if not direct and self._may_go_direct and info.closes:
                direct, self._step_is_watched = True, self._has_step_hooks()
                if self._compiled is not None:
                    self._compiled.start_block(infos, may_fuse=not self._step_is_watched)
        return torch.stack(losses).mean()

    def _has_step_hooks(self) -> bool:
        """Whether anything but our own clipping must see each call of the optimizer's `step`."""
        optimizer = self.optimizer
        hooks = len(optimizer._optimizer_step_pre_hooks) + len(optimizer._optimizer_step_post_hooks)
        is_stock = type(optimizer).__module__.startswith(("lightning_ssag.", "torch."))
        return hooks > bool(self.module.gradient_clip_val) or not is_stock

    def _train_on(self, batch: Any, info: BatchInfo, direct: bool) -> Tensor:
        if direct and self._compiled is not None and (loss := self._compiled.update(batch, info)) is not None:
            self.module.gradient_evaluations += info.samples
            self._count_direct_update()
            self.clock.after_update()
            return loss
        if info.opens:
            for group in self.optimizer.param_groups:  # as zero_grad, without its mark for the profiler
                for param in group["params"]:
                    param.grad = None
            if self._prefetches:
                self.optimizer.prefetch(info.stratum)  # type: ignore[attr-defined]
        if isinstance(self.optimizer, SVRG):
            if info.opens and (self.trainer.global_step % self._snapshot_interval() == 0 or not self.optimizer.state):
                self.optimizer.snapshot(lambda: self._backward_over_all_samples(direct))
            with self.optimizer.at_snapshot():
                # Exchanged at once: it is part of the optimizer's state, of which a checkpoint has one rank's.
                self._backward(_copy_of(batch), info._replace(closes=True), direct)
        loss = self._backward(batch, info, direct)
        self.inside_update = not info.closes
        if info.closes:
            self._step(info.stratum, direct)
        return loss

    def _backward(self, batch: Any, info: BatchInfo, direct: bool) -> Tensor:
        self.module.gradient_evaluations += info.samples
        if direct and self._compiled is not None and (loss := self._compiled.backward(batch, info)) is not None:
            return loss
        loss = self.module.loss(batch)
        weighted = loss if info.loss_weight == 1 else loss * info.loss_weight
        if direct:
            weighted.backward()
        else:
            # Ranks exchange gradients once for each update.
            with nullcontext() if info.closes else getattr(self.trainer.strategy, "block_backward_sync", nullcontext)():
                self.module.manual_backward(weighted)
        return loss.detach()

    def _step(self, stratum: int, direct: bool) -> None:
        arguments: dict[str, Any] = {"stratum": stratum} if isinstance(self.optimizer, TableOptimizer) else {}
        scale = None if self._scaler is None else self._scaler.get_scale()
        if direct:
            if isinstance(self.optimizer, TableOptimizer) and not self._step_is_watched:
                clip_parameters(self.module)
                self.optimizer.update(stratum)
            else:
                self.optimizer.step(**arguments)
            self._count_direct_update()
        else:
            self.module.optimizers().step(**arguments)  # type: ignore[union-attr]
        if self._scaler is None or self._scaler.get_scale() >= scale:  # a scale that fell means a skipped step
            self.clock.after_update()

    def _count_direct_update(self) -> None:
        """Keep `global_step` at the number of updates. Lightning offers no way but to step its wrapper."""
        progress = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        for tracker in (progress.total, progress.current):
            tracker.ready += 1
            tracker.completed += 1

    def _snapshot_interval(self) -> int:
        assert isinstance(self.feed, LoaderFeed)
        return self.module.snapshot_every or self.feed.sampler.schedule.updates_per_epoch

    def _backward_over_all_samples(self, direct: bool) -> None:
        assert isinstance(self.feed, LoaderFeed)
        loader, sampler = self.feed.loader, self.feed.sampler
        everything = sampler.schedule.all_samples()
        for indices, info in sampler.share(everything, 0, len(everything.chunk_weights) * sampler.accumulate):
            batch = self.module.to_training_device(
                loader.fetch(indices, seed=int(indices[0]) + self.trainer.global_step)
            )
            self._backward(batch, info, direct)


def _copy_of(batch: Any) -> Any:
    """For a batch that `loss` sees twice, and may change. A deep copy would take a view's whole storage along."""
    if isinstance(batch, Tensor):
        return batch.clone()
    if type(batch) in (list, tuple):
        return type(batch)(map(_copy_of, batch))
    if isinstance(batch, tuple) and hasattr(batch, "_make"):
        return batch._make(map(_copy_of, batch))
    if isinstance(batch, dict | UserDict):
        twin = copy.copy(batch)
        twin.update({key: _copy_of(part) for key, part in batch.items()})
        return twin
    return batch
