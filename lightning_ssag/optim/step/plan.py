"""What the host works out for one update. It knows it all beforehand, so an update reads nothing from the device."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag._common.tensor_lists import Scalar, Vector
from lightning_ssag.optim.step.base import StepSettings
from lightning_ssag.optim.table.rows import MOST_VIEWS, Rows, Slot

Kept = dict[str, Vector]  # what a rule keeps for a parameter, by the names in its `kept_names`
Gradients = Sequence[Tensor | None]


class ActiveParameters:
    """The parameters that take part in an update, and all about them that stays from one update to the next.

    Attributes:
        key: What this was built from. The optimizer builds another when that changes.
        group_of: For each parameter, the number of its group.
    """

    def __init__(self, by_group: list[list[Tensor]], rows: Mapping[Tensor, Rows], kept: list[Kept], key: Any) -> None:
        self.kept = kept
        self.key = key
        self.params = [param for params in by_group for param in params]
        self.group_of = [group for group, params in enumerate(by_group) for _ in params]
        self._rows = [rows.get(param) for param in self.params]
        self._slots: dict[int, list[Slot | None]] = {}

    def slots(self, stratum: int) -> list[Slot | None]:
        """Return each parameter's slot for this stratum, or None where it has no rows."""
        if stratum in self._slots:
            return self._slots[stratum]
        slots = [None if rows is None else rows.slot(stratum) for rows in self._rows]
        if stratum < MOST_VIEWS:
            self._slots[stratum] = slots
        return slots


class UpdatePlan(NamedTuple):
    """All that the device needs for one update from stratum j, but for the gradients."""

    params: Sequence[Tensor]
    slots: Sequence[Slot | None]  # for each parameter; None where it has no rows
    kept: Sequence[Kept]  # for each parameter
    step_settings: Sequence[StepSettings]
    settings_of: Sequence[int]  # for each parameter, its place in `step_settings`
    weight: Scalar  # w_j
    importance: Scalar  # w_j / p_j
    extra: Sequence[Scalar]  # from the rule's `_extra`
    writes_grad: bool  # whether the direction goes into `.grad`, and the parameters stay as they are
    is_sound: bool = False  # whether the gradient is known to be finite and not vast, so that it needs no check

    def numbers(self) -> list[float]:
        """Return all that changes from one update to the next, but for the rows."""
        step_settings = [number for settings in self.step_settings for number in settings if number is not None]
        return [self.weight, self.importance, *self.extra, *step_settings]  # type: ignore[list-item]

    def blank(self) -> "UpdatePlan":
        """Return this plan with every number 0, since a graph is compiled again whenever a float in it changes."""
        return _with_numbers(self, repeat(0))

    def form(self) -> tuple[object, ...]:
        """Plans of the same parameters and form run the same graph, on the same tensors but for the rows."""
        penalties = [(settings.weight_decay is None, settings.l1 is None) for settings in self.step_settings]
        return self.settings_of, penalties, self.writes_grad


def filled(blank: UpdatePlan, numbers: Tensor) -> UpdatePlan:
    """Inside a graph, return the plan whose `numbers` these are."""
    return _with_numbers(blank, iter(numbers.unbind()))


def _with_numbers(plan: UpdatePlan, numbers: Iterator[Any]) -> UpdatePlan:
    """Return `plan` with other numbers, which come in the order of `UpdatePlan.numbers`."""
    weight = next(numbers)
    importance = next(numbers)
    extra = [next(numbers) for _ in plan.extra]
    step_settings = []
    for settings in plan.step_settings:
        fields: list[Any] = [None if field is None else next(numbers) for field in settings]
        step_settings.append(StepSettings(*fields))
    return UpdatePlan(
        plan.params, plan.slots, plan.kept, step_settings, plan.settings_of, weight, importance, extra, plan.writes_grad
    )


class Numbers:
    """A few floats for a graph. Off the CPU they travel as the arguments of a launch, so the host waits for no copy."""

    def __init__(self) -> None:
        self._tensor = torch.empty(0)

    def send(self, values: Sequence[float], param: Tensor) -> Tensor:
        """Return the values as a tensor on the device of `param`. The next call writes over it."""
        dtype = torch.float64 if param.dtype == torch.float64 else torch.float32
        if (self._tensor.shape[0], self._tensor.device, self._tensor.dtype) != (len(values), param.device, dtype):
            self._allocate(len(values), dtype, param.device)
        if self._tensor.is_cpu:
            self._array[:] = values
        else:
            self._tensor.zero_()
            torch._foreach_add_(self._parts, [float(value) for value in values])
        return self._tensor

    def _allocate(self, length: int, dtype: torch.dtype, device: torch.device) -> None:
        self._tensor = torch.zeros(length, dtype=dtype, device=device)
        if self._tensor.is_cpu:
            self._array = self._tensor.numpy()
        else:
            self._parts = self._tensor.split(1)
