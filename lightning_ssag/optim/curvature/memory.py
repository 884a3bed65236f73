"""How large the curvature will be, and whether it fits beside the rows."""

from collections.abc import Sequence

from torch import Tensor

from lightning_ssag._common.shards import local
from lightning_ssag._common.tensor_lists import at_least_float32
from lightning_ssag.optim.curvature.grouping import stacks_of
from lightning_ssag.optim.curvature.model import SAVED
from lightning_ssag.optim.table.memory import format_bytes

_COPIES = len(SAVED) + 2  # of the weights. The two are the noise and an optimizer's momentum.


def curvature_bytes(params: Sequence[Tensor], num_strata: int) -> int:
    """Return about what a `Curvature` of these parameters keeps on their device."""
    numbers = _COPIES * sum(local(param).numel() for param in params)
    numbers += sum(layer.numbers(num_strata) for layer in stacks_of(params))
    return numbers * at_least_float32(params[0].dtype).itemsize


def check_room(size: int, free: int | None) -> None:
    if free is not None and size > free:
        raise MemoryError(
            f"The rows fit, but their curvature takes {format_bytes(size)} more, and {format_bytes(free)} is left. "
            "Take whitened in place of curved, which needs none, or name fewer table_params."
        )
