"""How large a table will be, and whether it fits."""

import logging
from pathlib import Path

import psutil
import torch

log = logging.getLogger("lightning_ssag")

_CGROUP_FILES = [
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.current"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.usage_in_bytes"),
]


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size:.0f} bytes"


def free_bytes(device: torch.device) -> int | None:
    """The memory left on `device`, within the container's limit, or None where that cannot be known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type not in ("cpu", "mps"):
        return None
    free = psutil.virtual_memory().available
    for limit, used in _CGROUP_FILES:
        try:
            free = min(free, int(Path(limit).read_text()) - int(Path(used).read_text()))
        except (OSError, ValueError):  # no such cgroup, or "max"
            continue
    return free


def check_fit(num_strata: int, numbers: int, dtype: torch.dtype, device: torch.device) -> None:
    """State the size of a table with rows of `numbers` numbers, and refuse one that cannot fit."""
    row, total = numbers * dtype.itemsize, numbers * max(dtype.itemsize, 4)
    size = num_strata * row + total
    statement = (
        f"The gradient table takes {format_bytes(size)} on {device}: {num_strata:,} rows of {numbers:,} numbers."
    )
    free = free_bytes(device)
    if free is None or size <= free:
        log.info(statement)
        return
    options = [f"groups={max(1, (free // 2 - total) // row)} or fewer", "a table for some parameters only"]
    if dtype.itemsize > 2 and num_strata * numbers * 2 + total <= free:
        options.append("table_dtype=bfloat16")
    raise MemoryError(f"{statement} Only {format_bytes(free)} is free. These would fit: {'; '.join(options)}.")
