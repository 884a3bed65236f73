"""The gradient table: a row for each stratum, and the weighted sum of the rows."""

import math
import operator
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag._common.checks import check_at_least
from lightning_ssag._common.shards import is_sharded, join, local
from lightning_ssag._common.tensor_lists import at_least_float32, vectors
from lightning_ssag.optim.table.attendance import Attendance
from lightning_ssag.optim.table.factors import FactoredRows, copy_rows, factor_shapes
from lightning_ssag.optim.table.memory import Footprint, check_fit, log
from lightning_ssag.optim.table.offload import OffloadedRows, is_elsewhere
from lightning_ssag.optim.table.rows import Rows, Slot, Stack, zero_rows

Shares = Sequence[float] | Tensor


def as_shares(values: Shares | None, count: int, name: str) -> list[float]:
    """Return `count` non-negative floats, scaled to sum to 1. None means equal ones."""
    if values is None:
        return [1 / count] * count
    if isinstance(values, Tensor):
        values = values.tolist()
    shares = [float(value) for value in values]
    if len(shares) != count:
        raise ValueError(f"There are {len(shares)} {name} for {count} strata. Give one for each stratum.")
    total = math.fsum(shares)
    if not 0 < total < math.inf or min(shares) < 0:
        raise ValueError(f"The {name} must be finite, 0 or more, and not all 0, but they begin {shares[:8]}.")
    return [share / total for share in shares]


def as_dtype(dtype: torch.dtype | str | None) -> torch.dtype | None:
    """Return the floating-point dtype of this name, such as "bfloat16" or "torch.bfloat16"."""
    found = dtype
    if isinstance(dtype, str):
        found = getattr(torch, dtype.removeprefix("torch."), dtype)
    if found is None or (isinstance(found, torch.dtype) and found.is_floating_point):
        return found
    raise ValueError(f"table_dtype is {dtype!r}. Give a floating-point type, such as bfloat16 or float32.")


def is_of_rows(name: str) -> bool:
    """Whether an entry's tensor of this name holds rows, or their factors."""
    return name.partition(".")[0] in ("rows", "left", "right")


class Placement(NamedTuple):
    """Where a parameter's rows live, and in what dtype."""

    device: torch.device
    dtype: torch.dtype


class GradientTable:
    """For each parameter, a row for each stratum and their weighted `sum`: (C+1)·P numbers in all, or fewer by `rank`.

    A parameter gets its entry with its first gradient, so frozen layers cost nothing. The sum is kept in float32 or
    better and follows the rows as they are stored, after any rounding to `dtype` or `rank`. A sharded parameter's
    entry is sharded as it is. Only on a CPU does the entry show the rows too: Lightning moves all of an optimizer's
    state to the device when a fit resumes, and to the host when it ends.

    Attributes:
        entries: For each parameter, its tensors by name. An optimizer gives its own `state` for this.
        rows: For each parameter, this rank's share of the same tensors, ready for use.
        edition: A token that is replaced whenever `rows` changes.
        updates: How many there have been.
        weights: Each stratum's weight in the objective.
        shares: The weights in the sum: 0 for a source that has run dry, and more for the others.
        by_sample: Whether each stratum is one sample.
        host_allowance: The most that this process may take of the host's memory, where several share it.
        is_blended: Whether the rule moves rows in small steps. Dense rows of 16 bits then get a `carry`.
    """

    is_blended = False

    def __init__(
        self,
        entries: MutableMapping[Tensor, dict[str, Tensor]],
        dtype: torch.dtype | str | None = None,
        device: torch.device | str | None = None,
        rank: int | None = None,
    ) -> None:
        check_at_least(1, table_rank=rank)
        self.entries = entries
        self.dtype = as_dtype(dtype)
        self.rank = None if rank is None else int(rank)
        self.device = None if device is None else torch.device(device)
        self.by_sample = False
        self.host_allowance: int | None = None
        self.attendance = Attendance()
        self.weights: list[float] = []
        self.shares: list[float] = []
        self.updates = 0
        self._summed_at = 0  # the update at which the sum was last made afresh
        self._written_at: list[int] = []  # for each row, its last update, or -1 while it is empty
        self._shares_on_device: dict[Any, list[Tensor]] = {}
        self.drop_rows()

    def drop_rows(self) -> None:
        """Let go of all rows. The entries stay as they are."""
        self.rows: dict[Tensor, Rows] = {}
        self.edition = object()
        self.offloaded = OffloadedRows()
        self._factored: list[FactoredRows] = []
        self._at_hand: int | None = None  # the stratum whose factored rows are dense

    # The strata and their weights

    @property
    def num_strata(self) -> int:
        return len(self.weights)

    def check_stratum(self, stratum: Any) -> int:
        """Return `stratum` as an int, or refuse it if the table has no such row."""
        try:
            index = operator.index(stratum)
        except TypeError:
            raise ValueError(f"stratum is {stratum!r}. Give one integer: the stratum of the whole batch.") from None
        if not 0 <= index < self.num_strata:
            raise ValueError(f"stratum is {index}, but the table has the strata 0 to {self.num_strata - 1}.")
        return index

    def set_weights(self, weights: list[float]) -> None:
        """Set each stratum's weight. More weights than before add strata, whose rows start at 0."""
        if len(weights) < self.num_strata:
            raise ValueError(f"The table has {self.num_strata} strata, and cannot shrink to {len(weights)}.")
        self._make_room(len(weights))
        for newcomer in range(self.num_strata, len(weights)):
            self._written_at.append(-1)
            if self.updates:
                self.attendance.add_time_away(newcomer, self.updates)
        if weights != self.weights:
            self.weights = weights
            self._reweigh()

    def _make_room(self, num_strata: int) -> None:
        full = {param: rows for param, rows in self.rows.items() if rows.capacity < num_strata}
        if not full:
            return
        least = min(rows.capacity for rows in full.values())
        capacity = max(num_strata, least + least // 4)  # room to spare keeps the blocks few
        footprint = self._footprint(list(full), least)
        self._check_fit(replace(footprint, num_strata=capacity), held=footprint.size)
        for param, rows in full.items():
            rows.grow(capacity - rows.capacity)
            self._show_in_entry(param)

    def _reweigh(self) -> None:
        """Bring the shares and the sum up to date, after a change in the weights or in who is absent."""
        before = self.shares
        self._update_shares()
        factor = self._common_factor(before)
        if factor is None:
            self.sum_afresh()
            return
        # Newcomers shrink all other shares alike, which needs no pass over the rows.
        if not math.isclose(factor, 1):
            for (total,) in vectors([rows.total for rows in self.rows.values()]):
                total.mul_(factor)
        for rows in self.rows.values():
            self._shares_by_block(rows)  # now, so that no later update has to send them

    def _common_factor(self, before: list[float]) -> float | None:
        """Return the factor by which the shares of all rows in use have changed, if there is one, and it is below 2."""
        absent = self.attendance.absent
        in_use = [j for j in range(len(before)) if self._written_at[j] >= 0 and j not in absent]
        old = math.fsum(before[j] for j in in_use)
        new = math.fsum(self.shares[j] for j in in_use)
        if 0 < new < 2 * old and all(math.isclose(self.shares[j] * old, before[j] * new) for j in in_use):
            return new / old
        return None

    def _update_shares(self) -> None:
        self.shares = self._present_shares()
        self._shares_on_device = {}

    def _present_shares(self) -> list[float]:
        if not self.attendance.absent:
            return self.weights
        present = list(self.weights)
        for stratum in self.attendance.absent:
            present[stratum] = 0.0
        if not any(present):
            return present
        return as_shares(present, self.num_strata, "weights")

    # Where the rows live

    def holds(self, param: Tensor) -> bool:
        return param in self.rows

    def placement(self, param: Tensor) -> Placement:
        dtype = self.dtype or param.dtype
        if self.device is not None and self.offloads(param):
            return Placement(self.device, dtype)
        return Placement(param.device, dtype)

    def offloads(self, param: Tensor) -> bool:
        """Whether the rows of `param` live on another device than it does."""
        if self.device is None or not is_elsewhere(self.device, param):
            return False
        if is_sharded(param):
            raise ValueError(f"A sharded table stays with its parameters. Leave out table_device={str(self.device)!r}.")
        return True

    def pins(self, param: Tensor) -> bool:
        """Whether the rows of `param` live in the host's pinned memory."""
        return param.is_cuda and self.placement(param).device.type == "cpu" and torch.cuda.is_available()

    def _factor_shapes(self, param: Tensor) -> Sequence[tuple[int, int]]:
        """Return the shapes of a row's two factors, or none for dense rows."""
        if self.rank is not None and is_sharded(param):
            raise ValueError(
                f"A sharded parameter's rows cannot be factored. Leave out table_rank={self.rank}, or use DDP."
            )
        if param.is_complex():
            return ()
        return factor_shapes(param.shape, self.rank) or ()

    def _footprint(self, params: Sequence[Tensor], num_strata: int) -> Footprint:
        device, dtype = self.placement(params[0])
        numbers = sum(local(param).numel() for param in params)
        sum_itemsize = 0 if self.offloads(params[0]) else at_least_float32(params[0].dtype).itemsize
        shapes = tuple(param.shape for param in params if not is_sharded(param) and not param.is_complex())
        return Footprint(num_strata, numbers, dtype, device, sum_itemsize, shapes, self.rank, self.is_blended)

    def _check_fit(self, footprint: Footprint, held: int = 0) -> str:
        return check_fit(footprint, by_sample=self.by_sample, host_allowance=self.host_allowance, held=held)

    def check_room(self, params: Sequence[Tensor]) -> str:
        """Refuse if rows for `params` would not fit, or return a sentence that states their size."""
        self._factor_shapes(params[0])  # it refuses a rank for sharded parameters
        return self._check_fit(self._footprint(params, self.num_strata))

    def reserve(self, params: Sequence[Tensor]) -> None:
        """Allocate zero rows for `params`, after stating their size and checking that they fit."""
        log.info(self.check_room(params))
        for param in params:
            total = torch.zeros_like(param, dtype=at_least_float32(param.dtype))
            self._keep(param, {"sum": total, **self._zeros(param)})

    def _zeros(self, param: Tensor) -> dict[str, Tensor]:
        """Return the tensors of empty rows for `param`, by name."""
        device, dtype = self.placement(param)
        shapes = self._factor_shapes(param)
        if not shapes:
            return {"rows": zero_rows(self.num_strata, local(param), dtype, device, self.pins(param))}
        left, right = (
            torch.zeros(self.num_strata, *shape, dtype=dtype, device=device, pin_memory=self.pins(param))
            for shape in shapes
        )
        at_hand = torch.zeros(param.shape, dtype=at_least_float32(param.dtype), device=param.device)
        return {"left": left, "right": right, "at_hand": at_hand}

    def _keep(self, param: Tensor, entry: Mapping[str, Tensor]) -> None:
        """Make these tensors the rows and the entry of `param`."""
        rows = _rows_in(entry)
        self.rows[param] = rows
        self.edition = object()
        if isinstance(rows, FactoredRows):
            self._factored.append(rows)
        elif self.offloads(param):
            self.offloaded.add(rows)
        self.entries[param] = _without_rows(entry)
        self._give_carry(param, rows)
        self._shares_by_block(rows)  # now, so that no later update has to send them
        self._show_in_entry(param)

    def _give_carry(self, param: Tensor, rows: Rows) -> None:
        entry = self.entries[param]
        if not self.is_blended or isinstance(rows, FactoredRows) or self.placement(param).dtype.itemsize > 2:
            entry.pop("carry", None)
            return
        if "carry" not in entry:
            entry["carry"] = torch.zeros_like(entry["sum"])
        rows.carry = local(entry["carry"])

    def _show_in_entry(self, param: Tensor) -> None:
        if param.is_cpu and not self.offloads(param):
            self.entries[param].update(self.tensors(param))

    def tensors(self, param: Tensor) -> dict[str, Tensor]:
        """Return a parameter's rows, as they are saved. Call `settle` before the host reads them."""
        return {name: join(tensor, param) for name, tensor in self.rows[param].tensors().items()}

    def settle(self) -> None:
        """Wait until all rows that are on their way to another device have arrived."""
        self.offloaded.settle()
        if self.device is None:
            return
        for device in {rows.total.device for rows in self._factored if rows.total.is_cuda}:
            torch.cuda.current_stream(device).synchronize()

    def follow_parameters(self) -> None:
        """If the parameters or their entries have been to another device since the last update, move the rows too."""
        if not self._has_fallen_behind():
            return
        self.settle()
        for param, entry in self.entries.items():
            if self.holds(param):
                entry.update(self.tensors(param))
            for name, tensor in entry.items():
                device = self.placement(param).device if is_of_rows(name) else param.device
                entry[name] = tensor.to(device)
        self.load_state_dict(self.state_dict())

    def _has_fallen_behind(self) -> bool:
        """All parameters move together, so the first tells."""
        if not self.rows:
            return False
        param, rows = next(iter(self.rows.items()))
        if is_sharded(param):
            return False
        return rows.total.device != param.device or self.entries[param]["sum"] is not rows.total

    # An update

    def prefetch(self, stratum: int) -> None:
        """Start to bring this stratum's row to the parameters' device, if it lives on another."""
        self.offloaded.fetch(stratum)

    def begin_update(self, stratum: int, rate: float = 1.0) -> None:
        """Count an update from `stratum`, which is drawn at about this `rate`. It may return, and others run dry."""
        self.updates += 1
        may_run_dry = not self.attendance.all_keep_coming and not self.by_sample
        if may_run_dry or self.attendance.absent:
            self._take_attendance(stratum, rate)
        self._written_at[stratum] = self.updates

    def _take_attendance(self, stratum: int, rate: float) -> None:
        has_returned = stratum in self.attendance.absent
        dry = self.attendance.arrive(stratum, self.updates, rate, self.num_strata)
        if dry:
            self._clear(dry)
        elif has_returned:
            self._reweigh()

    def _clear(self, strata: list[int]) -> None:
        self.settle()
        for stratum in strata:
            self._written_at[stratum] = -1
            for (row,) in vectors([stack[stratum] for rows in self.rows.values() for stack in rows.stacks]):
                row.zero_()
        self._update_shares()
        self.sum_afresh()

    def take_out(self, stratum: int) -> None:
        """Make this stratum's row ready for use, until the next call."""
        if self.offloaded.rows:
            self.offloaded.fetch(stratum)
            self.offloaded.wait()
        if stratum == self._at_hand:
            return
        for (carry,) in vectors([rows.carry for rows in self.rows.values() if rows.carry is not None]):
            carry.zero_()
        for factored in self._factored:
            if self._at_hand is not None:
                factored.put_away(self._at_hand, self.shares[self._at_hand])
            factored.take_out(stratum)
        self._at_hand = stratum

    def slot(self, param: Tensor, stratum: int) -> Slot:
        """Return the row of a stratum that has been taken out, with the sum."""
        return self.rows[param].slot(stratum)

    def strata_in_use(self) -> list[int]:
        """Return those that have come, and have not run dry since."""
        return [stratum for stratum, written in enumerate(self._written_at) if written >= 0]

    def ages(self) -> Tensor:
        """Return, for each row that is in use, the number of updates since it was written."""
        return torch.tensor([self.updates - written for written in self._written_at if written >= 0])

    # The sum

    @property
    def summing_interval(self) -> int:
        """Rounding errors gather in a running sum. An interval that grows with C keeps the mean cost of a step flat."""
        return max(256, 16 * self.num_strata)

    def sum_afresh_if_due(self, params: Sequence[Tensor]) -> None:
        """Once the interval is over, sum one of `params` afresh at each update, so that no update takes long."""
        turn = self.updates - self._summed_at - self.summing_interval
        if turn < 0:
            return
        self._sum(self.rows[param] for param in params[turn : turn + 1] if param in self.rows)
        if turn + 1 >= len(params):
            self._summed_at = self.updates

    def sum_afresh(self) -> None:
        """Make the sum from the rows, for all parameters at once."""
        self._summed_at = self.updates
        self._sum(self.rows.values())

    @torch.no_grad()
    def _sum(self, some: Iterable[Rows]) -> None:
        self.offloaded.fetch(None)
        self.offloaded.wait()
        for rows in some:
            shares = self._shares_by_block(rows)
            if isinstance(rows, FactoredRows) and self._at_hand is not None:
                # The factors of the row at hand are out of date.
                rows.sum_afresh(_with_zero_at(self._at_hand, shares))
                rows.total.add_(rows.at_hand, alpha=self.shares[self._at_hand])
            else:
                rows.sum_afresh(shares)

    def _shares_by_block(self, rows: Rows) -> list[Tensor]:
        """Return the shares on the device of the sum, as a vector for each block of `rows`."""
        total = rows.total
        sizes = tuple(len(block) for block in rows.stacks[0].blocks)
        key = total.device, total.dtype, sizes
        if key not in self._shares_on_device:
            spare = [0.0] * (sum(sizes) - len(self.shares))
            on_host = torch.tensor(self.shares + spare, dtype=total.dtype, device="cpu")
            self._shares_on_device[key] = list(on_host.to(total.device, non_blocking=total.is_cuda).split(sizes))
        return self._shares_on_device[key]

    # Saving and loading

    def __getstate__(self) -> dict[str, Any]:
        self.settle()
        return vars(self)

    def state_dict(self) -> dict[str, Any]:
        """Return all but the entries and `tensors`, which are saved by the optimizer that owns their mapping."""
        return {
            "weights": list(self.weights),
            "updates": self.updates,
            "written_at": list(self._written_at),
            "summed_at": self._summed_at,
            "at_hand": self._at_hand,
            "attendance": self.attendance.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Call this once the entries hold all their saved tensors."""
        self.weights = list(state["weights"])
        self.updates = state["updates"]
        self._summed_at = state["summed_at"]
        self._written_at = list(state["written_at"])
        self.attendance.load_state_dict(state.get("attendance") or Attendance().state_dict())
        if "attendance" not in state:  # format 1
            self.attendance.resume_without_past(self._written_at, self.updates)
        self._update_shares()
        self.drop_rows()
        self._at_hand = state.get("at_hand")
        self._take_rows_from_entries()

    def _take_rows_from_entries(self) -> None:
        has_converted = False
        for param, entry in list(self.entries.items()):
            if "sum" not in entry:
                continue
            saved_shapes = [entry[name].shape[1:] for name in ("left", "right") if name in entry]
            if saved_shapes != list(self._factor_shapes(param)):
                entry = self._with_own_rank(param, entry)
                has_converted = True
            self._keep(param, entry)
        if has_converted:
            self.sum_afresh()

    def _with_own_rank(self, param: Tensor, entry: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return an entry that was saved with another `rank`, converted to this table's."""
        converted = {**_without_rows(entry), **self._zeros(param)}
        copy_rows(_rows_in(entry), _rows_in(converted), self.num_strata, self._at_hand)
        return converted


def _rows_in(entry: Mapping[str, Tensor]) -> Rows:
    entry = {name: local(tensor) for name, tensor in entry.items()}
    if "left" not in entry:
        return Rows(Stack.saved_in(entry, "rows"), entry["sum"])
    return FactoredRows(Stack.saved_in(entry, "left"), Stack.saved_in(entry, "right"), entry["at_hand"], entry["sum"])


def _without_rows(entry: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in entry.items() if not is_of_rows(name) and name != "at_hand"}


def _with_zero_at(stratum: int, shares_by_block: list[Tensor]) -> list[Tensor]:
    shares = torch.cat(shares_by_block)
    shares[stratum].zero_()
    return list(shares.split([len(block) for block in shares_by_block]))
