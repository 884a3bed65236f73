"""What the callback must know about the user's optimizer, before a table can steer it."""

import inspect
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from lightning_ssag.optim import SVRG
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training import resume
from lightning_ssag.training.batch_norm import BATCH_NORMS
from lightning_ssag.training.compat import has_callback


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def only_optimizer(trainer: Trainer, pl_module: LightningModule) -> Optimizer:
    if len(trainer.optimizers) != 1 or not pl_module.automatic_optimization:
        raise ValueError(
            "StratifiedOptimization needs automatic optimization with one optimizer. With manual optimization, "
            "subclass SSAGModule, or remove the callback and call SSAG's step(stratum=j) yourself."
        )
    if "dataloader_iter" in inspect.signature(pl_module.training_step).parameters:
        raise ValueError("StratifiedOptimization must see each batch. Write training_step(batch), not dataloader_iter.")
    if has_callback(trainer, "GradientAccumulationScheduler"):
        raise ValueError(
            "GradientAccumulationScheduler would let an update span two strata. "
            "Use Trainer(accumulate_grad_batches=...) instead."
        )
    has_batch_norm = any(isinstance(layer, BATCH_NORMS) for layer in pl_module.modules())
    if has_batch_norm and has_callback(trainer, "StochasticWeightAveraging"):
        raise ValueError(
            "StochasticWeightAveraging would end by taking BatchNorm's statistics from these batches. "
            "Use Lightning's WeightAveraging, or replace_batch_norm(model)."
        )
    optimizer = trainer.optimizers[0]
    if isinstance(optimizer, torch.optim.LBFGS | torch.optim.SparseAdam | SVRG):
        raise ValueError(
            f"{type(optimizer).__name__} cannot follow the table's direction. Use SSAG, SGD, Adam or AdamW."
        )
    return optimizer


def load_rule(rule: TableOptimizer, saved: dict[str, Any], on_changed_strata: resume.OnChangedStrata) -> None:
    layouts = [
        [(len(group["params"]), group["table"]) for group in s["param_groups"]] for s in (saved, rule.state_dict())
    ]
    if layouts[0] == layouts[1]:
        rule.load_state_dict(saved)
    elif on_changed_strata == "refuse":
        raise ValueError(
            "The checkpoint's table is for other parameters. Set table_params as it was then, or keep the weights "
            "and start a new table with on_changed_strata='reset'."
        )


def gradients_are_usable(trainer: Trainer, optimizer: Optimizer) -> bool:
    """Whether this step will be taken. Under a GradScaler, also see that the gradients are unscaled."""
    gradients = [param.grad for param in parameters_of(optimizer) if param.grad is not None]
    scaler = getattr(trainer.precision_plugin, "scaler", None)
    if not gradients or scaler is None or not scaler.is_enabled():
        return bool(gradients)  # there are none if training_step returned None
    if getattr(optimizer, "_step_supports_amp_scaling", False):  # a fused one, which Lightning leaves to unscale itself
        scaler.unscale_(optimizer)
    return bool(torch.nn.utils.get_total_norm([gradient.to_dense() for gradient in gradients], torch.inf).isfinite())
