"""The two ways to carry out a plan: `tensor_by_tensor`, for a CPU and for the compiler, and `InLists`, elsewhere.

Both check the gradient, and put the row in its place if it is not finite. Both then ask the rule for the direction, and
either have the rule follow it or leave it in `.grad`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_ssag._common.shards import is_sharded, join, local, sum_over_shares
from lightning_ssag._common.tensor_lists import TensorList, Vector, at_least_float32, kinds_of, positions_of
from lightning_ssag.optim.step.plan import Gradients, Kept, UpdatePlan
from lightning_ssag.optim.table.rows import Slot, laid_out_like


def tensor_by_tensor(rule: Any, plan: UpdatePlan, gradients: Gradients) -> None:
    """Carry out the plan so that each parameter moves while its direction is still in the cache.

    Whether the gradient is finite is a bool here, and a tensor inside a graph.
    """
    given = [gradient for gradient in gradients if gradient is not None]
    is_finite = plan.is_sound or rule.guard.check(given, plan.params, rule.largest_gradient)
    directions = _directions(rule, plan, gradients, is_finite)
    if plan.writes_grad:
        rule.guard.note(is_finite)
        _write_grads(plan, gradients, directions, is_finite)
    else:
        _move(rule, plan, directions, is_finite)


def _directions(rule: Any, plan: UpdatePlan, gradients: Gradients, is_finite: bool | Tensor) -> Iterator[Tensor]:
    for param, gradient, slot, kept in zip(plan.params, gradients, plan.slots, plan.kept, strict=True):
        if gradient is None:
            gradient = torch.zeros_like(local(param))
        if is_finite is not True:
            gradient = _row_unless_finite(gradient, slot, is_finite)
        if slot is None:
            yield _plain_direction(gradient, plan)
        else:
            yield rule._direction(gradient, slot, kept, plan)


def _row_unless_finite(gradient: Tensor, slot: Slot | None, is_finite: bool | Tensor) -> Tensor:
    """The row stands in for a gradient that is not finite, and zeros do where there is no row."""
    if isinstance(is_finite, Tensor):
        return torch.where(is_finite, gradient, 0 if slot is None else slot.row)
    if slot is None:
        return torch.zeros_like(gradient)
    return slot.row.clone()


def _plain_direction(gradient: Vector, plan: UpdatePlan) -> Vector:
    """Return the direction in a group without a table. The factor makes it follow the same objective."""
    if isinstance(plan.importance, float) and plan.importance == 1:
        return gradient
    return gradient * plan.importance


def _write_grads(
    plan: UpdatePlan, gradients: Gradients, directions: Iterable[Tensor], is_finite: bool | Tensor
) -> None:
    """A gradient that is not finite stays in `.grad`, for the user's own guard to see."""
    for param, gradient, direction in zip(plan.params, gradients, directions, strict=True):
        if gradient is None:
            param.grad = join(torch.empty_like(local(param)).copy_(direction * is_finite), param)
        elif isinstance(is_finite, Tensor):
            gradient.copy_(torch.where(is_finite, direction, gradient))
        elif is_finite and direction is not gradient:
            gradient.copy_(direction)


def _move(rule: Any, plan: UpdatePlan, directions: Iterable[Tensor], is_finite: bool | Tensor) -> None:
    is_compiling = torch.compiler.is_compiling()
    if not is_compiling and rule._direction_hooks:
        directions = list(directions)
        _show(rule, plan.params, directions, plan.settings_of)
    zero_or_nan = rule.guard.count(is_finite)
    for param, direction, kept, place in zip(plan.params, directions, plan.kept, plan.settings_of, strict=True):
        share = param if is_compiling else local(param)  # a graph is never given a sharded parameter
        rule._follow(share, direction, kept, plan.step_settings[place])
        if zero_or_nan is not None:
            share.add_(zero_or_nan)


def _show(rule: Any, params: Sequence[Tensor], directions: Sequence[Tensor], settings_of: Sequence[int]) -> None:
    """Call the rule's hooks once for each of the settings."""
    for chosen in positions_of(settings_of).values():
        rule._show_directions([params[i] for i in chosen], [directions[i] for i in chosen])


class InLists:
    """Carries out a plan on whole lists, so that the number of calls does not depend on the number of parameters."""

    def __init__(self) -> None:
        self._workspaces: dict[tuple[torch.device, torch.dtype], _Workspace] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return InLists, ()  # a copy makes its own workspaces

    def apply(self, rule: Any, plan: UpdatePlan, gradients: Gradients) -> None:
        kinds = []
        for places in kinds_of(plan.params):
            workspace = self._workspace_for([plan.params[place] for place in places])
            kinds.append(_Kind(plan, gradients, places, workspace))
        is_finite = _largest_entry(kinds, plan) < rule.largest_gradient
        if plan.writes_grad:
            rule.guard.note(is_finite)
            for kind in kinds:
                kind.write_grads(kind.directions(rule, is_finite), is_finite)
        else:
            zero_or_nan = rule.guard.count(is_finite)
            for kind in kinds:
                kind.move(rule, kind.directions(rule, is_finite), zero_or_nan)

    def _workspace_for(self, params: list[Tensor]) -> "_Workspace":
        """It grows to hold every parameter that has come, so that those which come and go cost no new one."""
        kind = params[0].device, params[0].dtype
        if kind not in self._workspaces:
            self._workspaces[kind] = _Workspace(params)
        workspace = self._workspaces[kind]
        newcomers = [param for param in params if id(param) not in workspace.place_of]
        if newcomers:
            self._workspaces[kind] = _Workspace(workspace.params + newcomers)
        return self._workspaces[kind]


def _largest_entry(kinds: list["_Kind"], plan: UpdatePlan) -> Tensor:
    """Return a number that is finite just if the whole gradient is, on every rank."""
    largest = kinds[0].largest
    for kind in kinds[1:]:
        largest = largest.maximum(kind.largest.to(largest.device))
    if is_sharded(plan.params[0]):
        return sum_over_shares(largest, plan.params)
    return largest


class _Workspace:
    """Room for some parameters' gradients and for a copy of their row, each in one piece, which one call can guard.

    Attributes:
        flat_gradient, flat_row: The two pieces.
        gradients, rows: Each parameter's part of them.
    """

    def __init__(self, params: list[Tensor]) -> None:
        self.params = params
        self.place_of = {id(param): place for place, param in enumerate(params)}
        shares = [local(param) for param in params]
        sizes = [4 * math.ceil(share.numel() / 4) for share in shares]  # kernels are fastest on aligned memory
        length = sum(sizes) + 1  # an empty tensor has no largest entry
        both = torch.zeros(2, length, dtype=at_least_float32(shares[0].dtype), device=shares[0].device)
        self.flat_gradient, self.flat_row = both
        self.gradients = _parts(self.flat_gradient, sizes, shares)
        self.rows = _parts(self.flat_row, sizes, shares)


def _parts(flat: Tensor, sizes: list[int], shares: list[Tensor]) -> list[Tensor]:
    parts = flat[:-1].split(sizes)
    return [laid_out_like(part[: share.numel()], share) for part, share in zip(parts, shares, strict=True)]


class _Kind:
    """One update of the parameters of one device and dtype. Its lists, and the numbers `i` into them, are for those.

    Attributes:
        given: The gradients that the update was given, with None where the batch did not reach a parameter.
        gradients, rows: Each parameter's room in the workspace.
        largest: The largest absolute value in the gradients.
    """

    def __init__(self, plan: UpdatePlan, gradients: Gradients, places: list[int], workspace: _Workspace) -> None:
        self.plan = plan
        self.params = [plan.params[place] for place in places]
        self.slots: list[Any] = [plan.slots[place] for place in places]
        self.kept = [plan.kept[place] for place in places]
        self.settings_of = [plan.settings_of[place] for place in places]
        self.given: list[Any] = [gradients[place] for place in places]
        self.reached = [i for i, gradient in enumerate(self.given) if gradient is not None]
        self.unreached = [i for i, gradient in enumerate(self.given) if gradient is None]

        self.workspace = workspace
        in_workspace = [workspace.place_of[id(param)] for param in self.params]
        self.gradients = [workspace.gradients[place] for place in in_workspace]
        self.rows = [workspace.rows[place] for place in in_workspace]
        self._gather_gradients()
        self.largest = torch.linalg.vector_norm(workspace.flat_gradient, torch.inf)

    def _gather_gradients(self) -> None:
        if len(self.reached) < len(self.workspace.params):
            self.workspace.flat_gradient.zero_()
        _copy(self.gradients, self.given, self.reached)

    def directions(self, rule: Any, is_finite: Tensor) -> list[Tensor]:
        """Have the rule write its rows, and return each parameter's direction."""
        with_rows = [i for i, slot in enumerate(self.slots) if slot is not None]
        without_rows = [i for i, slot in enumerate(self.slots) if slot is None]
        if without_rows and self.plan.writes_grad:  # `write_grads` has left a direction there
            self.workspace.flat_row.zero_()
        # A launch takes one dtype, and the row that is at hand for factors is wider than one of 16 bits.
        by_dtype = positions_of(self.slots[i].row.dtype for i in with_rows).values()
        parts = [[with_rows[place] for place in places] for places in by_dtype]
        slots = [self._gather_rows(chosen) for chosen in parts]
        gradient = self.workspace.flat_gradient
        torch.where(is_finite.to(gradient.device), gradient, self.workspace.flat_row, out=gradient)

        found: dict[int, Tensor] = {}
        for chosen, slot in zip(parts, slots, strict=True):
            direction = rule._direction(_some(self.gradients, chosen), slot, self._kept(chosen), self.plan)
            found.update(zip(chosen, direction.tensors, strict=True))
        if without_rows:
            direction = _plain_direction(_some(self.gradients, without_rows), self.plan)
            found.update(zip(without_rows, direction.tensors, strict=True))
        return [found[i] for i in range(len(found))]

    def _gather_rows(self, chosen: list[int]) -> Slot:
        """Copy these parameters' rows into the workspace, and return one slot for them all."""
        stored = TensorList(self.slots[i].row for i in chosen)
        total = TensorList(self.slots[i].total for i in chosen)
        copies = _some(self.rows, chosen).copy_(stored)
        if stored.tensors[0].dtype == self.workspace.flat_row.dtype:
            return Slot(stored, total)
        carry = None
        if self.slots[chosen[0]].carry is not None:
            carry = TensorList(self.slots[i].carry for i in chosen)
        return Slot(copies, total, stored, carry)  # the rule works on the copies, which have the sum's dtype

    def _kept(self, chosen: list[int]) -> Kept:
        names = self.kept[chosen[0]]
        return {name: TensorList(self.kept[i][name] for i in chosen) for name in names}

    def write_grads(self, directions: list[Tensor], is_finite: Tensor) -> None:
        """A gradient that is not finite stays in `.grad`, for the user's own guard to see."""
        # The rows' room is free by now, and takes the results.
        results = self.workspace.flat_row
        TensorList(self.rows).copy_(TensorList(directions))
        self._gather_gradients()
        torch.where(is_finite.to(results.device), results, self.workspace.flat_gradient, out=results)
        _copy(self.given, self.rows, self.reached)
        if not self.unreached:
            return
        copies = _some(self.rows, self.unreached) * 1
        for i, copy in zip(self.unreached, copies.tensors, strict=True):
            param = self.params[i]
            param.grad = join(copy.to(param.dtype), param)

    def move(self, rule: Any, directions: list[Tensor], zero_or_nan: Tensor) -> None:
        shares = [local(param) for param in self.params]
        if rule._direction_hooks:
            _show(rule, self.params, directions, self.settings_of)
        for place, chosen in positions_of(self.settings_of).items():
            settings = self.plan.step_settings[place]
            rule._follow(_some(shares, chosen), _some(directions, chosen), self._kept(chosen), settings)
        TensorList(shares).add_(zero_or_nan.to(shares[0].device, shares[0].dtype))


def _some(tensors: Sequence[Any], chosen: Sequence[int]) -> TensorList:
    return TensorList(tensors[i] for i in chosen)


def _copy(targets: Sequence[Tensor], values: Sequence[Tensor], chosen: Sequence[int]) -> None:
    if chosen:
        _some(targets, chosen).copy_(_some(values, chosen))
