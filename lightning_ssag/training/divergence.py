"""Stopping a run whose weights are no longer finite."""

import math
from pathlib import Path

import torch
from lightning.pytorch import LightningModule, Trainer


class DivergenceError(RuntimeError):
    """The weights are no longer finite."""


def stop_if_diverged(module: LightningModule, lr: float) -> None:
    """This reads from the device. It looks at the weights and not the loss, since all ranks agree on those."""
    if torch.nn.utils.get_total_norm([p.detach() for p in module.parameters() if p.requires_grad], math.inf).isfinite():
        return
    kept = _newest_checkpoint(module.trainer)
    raise DivergenceError(
        f"Training diverged by update {module.global_step}: the weights are no longer finite. The step size is "
        f"lr={lr:g}; try lr={lr / 4:g}, or set gradient_clip_val. "
        + (f"The last good checkpoint is {kept}" if kept else "No checkpoint had been saved yet.")
    )


def _newest_checkpoint(trainer: Trainer) -> Path | None:
    # By folder, since ModelCheckpoint already names the file that it is about to write.
    folders = [getattr(saver, "dirpath", None) for saver in trainer.checkpoint_callbacks]
    paths = [path for folder in folders if folder for path in Path(folder).glob("*.ckpt")]
    return max(paths, key=lambda path: path.stat().st_mtime_ns, default=None)
