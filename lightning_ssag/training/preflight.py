"""What an SSAGModule checks before its first update, so that it never trains wrongly in silence."""

from typing import TYPE_CHECKING

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import rank_zero_warn

from lightning_ssag.data.compat import overrides
from lightning_ssag.optim import SVRG
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training.batch_norm import refuse_batch_norm
from lightning_ssag.training.feeds import Feed, LoaderFeed, SamplerFeed
from lightning_ssag.training.strategies import check_ranks, shards

if TYPE_CHECKING:
    from lightning_ssag.training.module import SSAGModule

_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def refuse_trainer_settings(trainer: Trainer) -> None:
    if trainer.state.fn != "fit":
        return
    for name, is_set in (
        ("gradient_clip_val", trainer.gradient_clip_val),
        ("accumulate_grad_batches", trainer.accumulate_grad_batches != 1),
    ):
        if is_set:
            raise ValueError(f"An SSAGModule does this itself: move {name} from the Trainer to it (--model.{name}).")


def check_run(module: "SSAGModule", feed: Feed) -> None:
    trainer = module.trainer
    if len(trainer.optimizers) != 1:
        raise ValueError("An SSAGModule trains with one optimizer. Return one from configure_optimizers.")
    optimizer = trainer.optimizers[0]
    check_ranks(module, feed)
    if feed.has_one_class_batches and not module.allow_batch_norm:
        refuse_batch_norm(module)
    _check_sampling(module, feed, isinstance(optimizer, TableOptimizer))
    if isinstance(optimizer, SVRG) and getattr(trainer.precision_plugin, "scaler", None) is not None:
        raise ValueError("SVRG's three gradients cannot share a GradScaler. Use precision='bf16-mixed' or '32-true'.")
    block_size = feed.loader.block_size if isinstance(feed, LoaderFeed) else 1
    if block_size > 1 or isinstance(optimizer, SVRG) or feed.sampling == "neyman":
        _refuse_transfer_hooks(module)
    for saver in trainer.checkpoint_callbacks:
        if isinstance(saver, ModelCheckpoint):
            _check_checkpoint_times(saver, block_size)


def _check_sampling(module: "SSAGModule", feed: Feed, has_table: bool) -> None:
    method = module.method
    if method == "svrg" and (not isinstance(feed, LoaderFeed) or feed.num_strata > 1):
        raise ValueError("method='svrg' needs mixed batches from StratifiedClassDataModule. Leave its sampling unset.")
    needs = {"fgd": ("full",), "sgd_ss": ("stratified", "neyman")}.get(method)
    if needs and feed.sampling not in needs:
        raise ValueError(f"method={method!r} needs StratifiedClassDataModule with sampling unset, or one of {needs}.")
    if feed.sampling == "neyman" and not isinstance(feed, LoaderFeed):
        raise ValueError("Neyman allocation must probe the data. Use StratifiedClassDataModule, not your own loader.")
    if feed.sampling == "neyman" and shards(feed.trainer):
        raise ValueError(
            "Neyman allocation cannot probe under ModelParallelStrategy. Use sampling='stratified', or DDP."
        )
    if not has_table and isinstance(feed, SamplerFeed) and feed.sampler.order == "adaptive":
        raise ValueError(f"order='adaptive' needs method='saga', but it is {method!r}. Choose another order.")


def _refuse_transfer_hooks(module: "SSAGModule") -> None:
    for owner in (module, module.trainer.datamodule):  # type: ignore[attr-defined]
        for hook in _TRANSFER_HOOKS:
            if overrides(owner, hook):
                raise ValueError(
                    f"{type(owner).__name__}.{hook} would miss some batches, because blocks, SVRG and Neyman "
                    "allocation bring their own. Move that work into loss(batch)."
                )


def _check_checkpoint_times(saver: ModelCheckpoint, block_size: int) -> None:
    # In public these settings show only as text in `state_key`, which a subclass may replace.
    if saver._train_time_interval is not None:
        raise ValueError(
            "Under manual optimization, ModelCheckpoint(train_time_interval=...) never saves. "
            "Use every_n_train_steps instead."
        )
    if (every := saver._every_n_train_steps) % block_size:
        rank_zero_warn(
            f"Checkpoints are taken between blocks, so every_n_train_steps={every} will skip some. "
            f"Make it a multiple of block_size, {block_size}."
        )
