"""How large a table will be, and whether it fits."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import psutil
import torch

from lightning_ssag.optim.table.factors import factor_shapes

log = logging.getLogger("lightning_ssag")

_RANKS = (32, 16, 8, 4, 2, 1)
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# For each version of cgroups: its controller, the files of the limit and the usage, and the prefix in memory.stat.
_CGROUP_VERSIONS = [
    ("", "memory.max", "memory.current", ""),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def format_bytes(size: float) -> str:
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size:.0f} bytes"


def free_bytes(device: torch.device) -> int | None:
    """Return the memory left on `device`, within the container's limit, or None where that cannot be known."""
    if device.type == "cuda" and torch.cuda.is_available():  # a fake tensor can name a GPU that is not there
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type not in ("cpu", "mps"):
        return None
    return max(0, min([psutil.virtual_memory().available, *_free_in_cgroups()]))


def _free_in_cgroups() -> Iterator[int]:
    """Yield what is left under each limit, from the process's own cgroup up."""
    own = {fields[1]: fields[2] for fields in _fields(_OWN_CGROUPS, ":") if len(fields) == 3}
    for controller, limit, usage, prefix in _CGROUP_VERSIONS:
        path = PurePosixPath(own.get(controller, "").lstrip("/"))
        for part in (path, *path.parents):
            folder = _CGROUP_ROOT / controller / part
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # no such cgroup, or "max"
                continue
            yield left + _page_cache(folder, prefix)  # the cache gives way, so it counts as free


def _page_cache(folder: Path, prefix: str) -> int:
    names = (f"{prefix}active_file", f"{prefix}inactive_file")
    return sum(int(fields[1]) for fields in _fields(folder / "memory.stat", " ") if fields[0] in names)


def _fields(path: Path, separator: str) -> list[list[str]]:
    try:
        return [line.split(separator, 2) for line in path.read_text().splitlines()]
    except OSError:
        return []


@dataclass(frozen=True)
class Footprint:
    """What a table takes in one process, on the device of its rows."""

    num_strata: int
    numbers: int  # in a dense row
    dtype: torch.dtype
    device: torch.device
    sum_itemsize: int  # 0 if the sum is on another device
    shapes: tuple[torch.Size, ...] = ()  # of the parameters whose rows could be factored
    rank: int | None = None
    is_blended: bool = False

    def _factored(self) -> tuple[int, int]:
        """Return how many numbers of a row are factored, and how many their factors take."""
        dense = 0
        thin = 0
        for shape in self.shapes:
            factors = factor_shapes(shape, self.rank)
            if factors is not None:
                dense += math.prod(shape)
                thin += sum(map(math.prod, factors))
        return dense, thin

    @property
    def row_numbers(self) -> int:
        """The numbers in a row as it is stored."""
        dense, thin = self._factored()
        return self.numbers - dense + thin

    @property
    def size(self) -> int:
        """In bytes."""
        at_hand, _ = self._factored()
        rows = self.num_strata * self.row_numbers * self.dtype.itemsize
        if self.is_blended and self.dtype.itemsize <= 2:  # the dense rows have a carry
            at_hand = self.numbers
        return rows + (self.numbers + at_hand) * self.sum_itemsize

    def most_strata(self, room: int) -> int:
        """Return the number of rows with which the table would fit in so many bytes."""
        return (room - replace(self, num_strata=0).size) // (self.row_numbers * self.dtype.itemsize)


def check_fit(table: Footprint, *, by_sample: bool = False, host_allowance: int | None = None, held: int = 0) -> str:
    """Refuse a table that cannot fit, or return a sentence that states its size.

    Args:
        by_sample: Whether there is a row for each sample, which `groups` cannot change.
        host_allowance: The most that this process may take of the host's memory, where several share it.
        held: What a table that grows has already.
    """
    rows = "rows" if table.num_strata > 1 else "row"
    statement = (
        f"The gradient table takes {format_bytes(table.size)} on {table.device}: "
        f"{table.num_strata:,} {rows} of {table.row_numbers:,} numbers."
    )
    if table.num_strata == 1:  # sources are found as they come
        further = replace(table, num_strata=2).size - table.size
        statement += f" Each further source will add at least {format_bytes(further)}."
    free = room_on(table.device, host_allowance, held)
    if free is None or table.size <= free:
        return statement

    shortage = f"Only {format_bytes(free)} is free"
    if host_allowance is not None and table.device.type == "cpu":
        shortage += " for each process"
    free_on_host = None
    if table.device.type not in ("cpu", "mps"):
        free_on_host = room_on(torch.device("cpu"), host_allowance)
    options = _options(table, free, free_on_host, by_sample)
    if not options:
        raise MemoryError(f"{statement} {shortage}. No table fits: use method='sgd'.")
    raise MemoryError(f"{statement} {shortage}. Any of these would fit: {'; '.join(options)}.")


def room_on(device: torch.device, host_allowance: int | None, held: int = 0) -> int | None:
    """Return the bytes that a table may take on `device`, or None where that cannot be known."""
    free = free_bytes(device)
    if free is None:
        return None
    if host_allowance is not None and device.type == "cpu":
        return min(free + held, host_allowance)
    return free + held


def _options(table: Footprint, free: int, free_on_host: int | None, by_sample: bool) -> list[str]:
    """Return the settings with which the table would fit. Where they can, they leave half for the training itself."""
    options = []
    rank = _highest_rank(table, free // 2) or _highest_rank(table, free)
    if rank:
        options.append(f"table_rank={rank}")
    rows = max(table.most_strata(free // 2), min(1, table.most_strata(free)))
    if rows > 0 and by_sample:
        options.append(f"a subset of {rows:,} samples")
        options.append(f"rows by class (method='ssag', sampling='class'), with groups={rows} if there are more")
    elif rows > 0:
        options.append(f"groups={rows} or fewer")
    if table.dtype.itemsize > 2 and replace(table, dtype=torch.bfloat16).size <= free:
        options.append("table_dtype=bfloat16")
    if free_on_host is not None and replace(table, sum_itemsize=0).size <= free_on_host:
        options.append("table_device=cpu")
    size_of_one_number = replace(table, numbers=1, shapes=()).size
    numbers = free // 2 // size_of_one_number
    if numbers:
        options.append(f"table_params that name at most {numbers:,} numbers")
    return options


def _highest_rank(table: Footprint, room: int) -> int | None:
    return next((rank for rank in _RANKS if replace(table, rank=rank).size <= room), None)
