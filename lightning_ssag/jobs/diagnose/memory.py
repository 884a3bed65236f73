"""The memory that the advised table would take."""

from typing import Any, NamedTuple

import torch

from lightning_ssag._common.tensor_lists import at_least_float32
from lightning_ssag.batch_norm.alternatives import batch_statistics_layers
from lightning_ssag.core.optimizers import group_parameters
from lightning_ssag.jobs.diagnose.short_run import ShortRun
from lightning_ssag.monitor.advice.lines import table_method
from lightning_ssag.optim import curved
from lightning_ssag.optim.curvature.memory import check_room, curvature_bytes
from lightning_ssag.optim.methods import DEFAULT_DIRECTION
from lightning_ssag.optim.table.memory import Footprint, check_fit, free_bytes
from lightning_ssag.training.callback import StratifiedOptimization
from lightning_ssag.training.module import SSAGModule
from lightning_ssag.training.running.lookup import callbacks_of


class Memory(NamedTuple):
    """In bytes.

    Attributes:
        rows: With their sum.
        curvature: What the curved rule keeps beside them, on the weights' device. It is 0 where visits are short.
        free: On the rows' device.
        batch_norm: The layers that would get rows of statistics.
        obstacle: Why it would not fit, with the ways out.
    """

    rows: int
    curvature: int
    free: int | None
    batch_norm: list[str]
    obstacle: str | None

    @property
    def total(self) -> int:
        return self.rows + self.curvature


def memory_for(run: ShortRun) -> Memory:
    """Size a table with the settings of the callback, or else of the model, and see whether it fits."""
    model = run.trainer.lightning_module
    tables = (callback for callback in callbacks_of(run.trainer) if isinstance(callback, StratifiedOptimization))
    owner = next(tables, model)
    home = run.trainer.strategy.root_device
    device = torch.device(getattr(owner, "table_device", None) or home)
    group = group_parameters(model, getattr(owner, "table_params", None))[0]
    params = [param for param in group["params"] if param.requires_grad]
    sum_itemsize = at_least_float32(params[0].dtype).itemsize
    rows = Footprint(
        num_strata=max(run.outcome.num_strata, 1),
        numbers=sum(param.numel() for param in params),
        dtype=getattr(owner, "table_dtype", None) or params[0].dtype,
        device=device,
        sum_itemsize=sum_itemsize if device.type == home.type else 0,  # it stays with the weights
        shapes=tuple(param.shape for param in params if not param.is_complex()),
        rank=getattr(owner, "table_rank", None),
    )
    curvature = curvature_bytes(params, rows.num_strata) if _would_curve(run, owner) else 0
    batch_norm = [] if getattr(owner, "allow_batch_norm", False) else batch_statistics_layers(model)
    return Memory(rows.size, curvature, free_bytes(device), batch_norm, _obstacle(rows, curvature, home))


def _would_curve(run: ShortRun, owner: Any) -> bool:
    situation = run.outcome.situation
    if situation is None:
        return False
    visit = max(round(situation.visit), run.job.get("data.run_length", 1))  # the short run may end within a visit
    if visit < curved.LONG_VISIT:
        return False
    if isinstance(run.trainer.lightning_module, SSAGModule):
        return table_method(run.trainer.lightning_module, situation.can_mix) == "curved"
    direction = owner.direction if isinstance(owner, StratifiedOptimization) else None
    return (direction or DEFAULT_DIRECTION) == "curved"


def _obstacle(rows: Footprint, curvature: int, home: torch.device) -> str | None:
    free = free_bytes(home)
    if free is not None and rows.device.type == home.type:
        free -= rows.size
    try:
        check_fit(rows)
        if curvature:
            check_room(curvature, free)
    except MemoryError as error:  # it lists the ways out
        return str(error)
    return None
