"""Lays out the layers' updates as stacks of matrices, and whitens them there.

Off the CPU the number of calls decides the speed, so the layers of one shape make a stack and share each matrix
product. On the CPU each layer is a stack of one, which stays in the cache. A rule asks `Whitener.stacks_for`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag._common.shards import is_sharded, join, local, share_of
from lightning_ssag._common.tensor_lists import (
    TensorList,
    Vector,
    at_least_float32,
    tensors_of,
    vector_like,
)
from lightning_ssag.optim.step.base import RMS_FLOOR
from lightning_ssag.optim.step.whitening import LEARNT, Layer, Shrinker, Sides, matrix_shape, rank_of


class Whitener:
    """Keeps the `Stacks` of a model's parameters from one update to the next.

    Args:
        layers: What each parameter's whitening has learnt. It is filled as parameters come, and is up to date only
            after `current_layers`.

    Example:
        >>> whitener, weight = Whitener({}), torch.zeros(8, 4)
        >>> def whitened(update):
        ...     for stacks, direction in whitener.stacks_for(weight, update):
        ...         _ = stacks.shares.copy_(direction)
        ...         stacks.whiten()
        ...         result = stacks.shares.clone()
        ...     return result
        >>> generator = torch.Generator().manual_seed(0)
        >>> for update in range(200):
        ...     _ = whitened(torch.randn(8, 4, generator=generator) * torch.tensor([30.0, 1, 1, 1]))
        >>> first, *others = whitened(torch.ones(8, 4))[0].abs().tolist()
        >>> first < min(others) / 10
        True
    """

    def __init__(self, layers: dict[Tensor, Layer]) -> None:
        self._layers = layers
        self._known: dict[tuple[int, ...], Stacks] = {}  # by the ids of their parameters

    def stacks_for(
        self, params: Vector, directions: Vector, may_overwrite: bool = False
    ) -> Iterator[tuple["Stacks", Vector]]:
        """Yield the `Stacks` of these parameters, each with its part of `directions`. Empty parameters are left out.

        What a `Stacks` holds is gone once the loop moves on. A stack of one gives its memory back then. If it
        `may_overwrite` its direction, it works there where it can, and a copy between the two costs nothing.
        """
        if isinstance(params, Tensor):
            if params.numel():
                stacks = self._stacks_of(params)
                stacks.take_memory(directions if may_overwrite else None)
                yield stacks, directions
                stacks.free_memory()
            return
        pairs = [pair for pair in zip(params.tensors, directions.tensors, strict=True) if pair[0].numel()]
        if any(map(is_sharded, params.tensors)):  # one at a time, or every rank would hold the whole model
            for param, direction in pairs:
                yield from self.stacks_for(param, direction)
        elif pairs:
            params, directions = map(TensorList, zip(*pairs, strict=True))
            yield self._stacks_of(params), directions

    def _stacks_of(self, params: Vector) -> "Stacks":
        key = tuple(map(id, tensors_of(params)))
        if key not in self._known:
            ids = set(key)
            for overlapping in [other for other in self._known if not ids.isdisjoint(other)]:
                self._known.pop(overlapping).hand_back()
            self._known[key] = Stacks(params, [self._layers.setdefault(param, {}) for param in tensors_of(params)])
        return self._known[key]

    def current_layers(self) -> dict[Tensor, Layer]:
        """Bring the layers up to date, and return them."""
        for stacks in self._known.values():
            stacks.hand_back()
        return self._layers

    def load_layers(self, layers: Iterable[tuple[Tensor, Layer]]) -> None:
        """Start again from copies of these layers, each on its parameter's device."""
        copies = {param: _placed_like(param, layer) for param, layer in layers}
        self._known.clear()
        self._layers.clear()
        self._layers.update(copies)


@dataclass
class _Matrix:
    """One parameter's place in a `Stacks`."""

    param: Tensor
    layer: Layer
    outputs: int
    inputs: int
    numbers: Tensor = field(init=False)  # all of the matrix, flat
    by_row: Tensor = field(init=False)  # a column, with a number for each output

    def stack_key(self) -> tuple[int, int, int]:
        """The width comes first, to put rows of one width side by side. A stack's layers learn at the same updates."""
        return self.inputs, self.outputs, self.layer.get("updates", 0)

    def shaped(self) -> Tensor:
        """The matrix in its parameter's shape."""
        if self.param.is_complex():
            return torch.view_as_complex(self.numbers.view(*self.param.shape, 2))
        return self.numbers.view(self.param.shape)


class _Stack(NamedTuple):
    """The matrices of one shape."""

    members: list[_Matrix]
    matrices: Tensor
    scales: Tensor
    shrinker: Shrinker  # of the members' layers, joined


class Stacks:
    """The matrices of some parameters of one device and dtype, in one piece of memory. Every stage works in place.

    Until `hand_back`, the layers learn in here.

    Attributes:
        params: The parameters, as a vector.
        flat: All of the matrices.
        shares: This rank's share of each matrix, in its parameter's shape, as a vector.
    """

    def __init__(self, params: Vector, layers: Sequence[Layer]) -> None:
        self.params = params
        self._matrices = [
            _Matrix(param, layer, *matrix_shape(param)) for param, layer in zip(tensors_of(params), layers, strict=True)
        ]
        in_order = sorted(self._matrices, key=_Matrix.stack_key)
        self._allocate(in_order)
        self._form_bands(in_order)
        self._form_stacks(in_order)
        self.shares = vector_like(params, [share_of(matrix.shaped(), matrix.param) for matrix in self._matrices])
        self._sharded = [matrix for matrix in self._matrices if is_sharded(matrix.param)]
        self._layouts: list[tuple[Any, ...]] = []  # each view of `flat`, with its offset, shape and strides
        self._floor = torch.tensor(RMS_FLOOR, dtype=self.flat.dtype, device="cpu")  # faster to add than a float

    def _allocate(self, in_order: list[_Matrix]) -> None:
        """Room for the matrices, a number for each of their rows, and a scale for each of them."""
        sizes = [matrix.outputs * matrix.inputs for matrix in in_order]
        heights = [matrix.outputs for matrix in in_order]
        param = in_order[0].param
        self.flat = torch.zeros(sum(sizes), dtype=_dtype_of_matrices(param), device=param.device)
        self._by_row = self.flat.new_zeros(sum(heights), 1)
        self._scales = self.flat.new_zeros(len(in_order))
        for matrix, numbers, rows in zip(in_order, self.flat.split(sizes), self._by_row.split(heights), strict=True):
            matrix.numbers = numbers
            matrix.by_row = rows

    def _form_bands(self, in_order: list[_Matrix]) -> None:
        """A band is all rows of one width, as one tall matrix."""
        self._bands: list[Tensor] = []
        self._band_rows: list[Tensor] = []
        for width, group in groupby(in_order, attrgetter("inputs")):
            members = list(group)
            height = sum(matrix.outputs for matrix in members)
            self._bands.append(members[0].numbers.as_strided((height, width), (width, 1)))
            self._band_rows.append(members[0].by_row.as_strided((height, 1), (1, 1)))

    def _form_stacks(self, in_order: list[_Matrix]) -> None:
        self._stacks: list[_Stack] = []
        first = 0
        for (inputs, outputs, _), group in groupby(in_order, _Matrix.stack_key):
            members = list(group)
            matrices = members[0].numbers.as_strided((len(members), outputs, inputs), (outputs * inputs, inputs, 1))
            scales = self._scales[first : first + len(members)].view(-1, 1, 1)
            layer = _joined([matrix.layer for matrix in members]) if rank_of(outputs, inputs) else None
            self._stacks.append(_Stack(members, matrices, scales, Shrinker(layer)))
            first += len(members)

    def free_memory(self) -> None:
        """The views stay, since making them again would slow a small model. None may be used before `take_memory`."""
        if not self._layouts:
            views = self.shares, self.flat, self._matrices[0].numbers, self._bands[0], self._stacks[0].matrices
            self._layouts = [(view, view.storage_offset(), view.shape, view.stride()) for view in views]
        for view, *_ in self._layouts:
            view.set_()

    def take_memory(self, spare: Tensor | None) -> None:
        """Lay a stack of one over `spare`, or over new memory if that will not do."""
        if not self._layouts:  # it still has its first
            return
        *_, strides_of_shares = self._layouts[0]  # `is_contiguous` would overlook an axis of length 1
        if spare is None or spare.dtype != self.flat.dtype or self._sharded or spare.stride() != strides_of_shares:
            spare = self.flat.new_empty(self._matrices[0].outputs * self._matrices[0].inputs)
        for view, offset, shape, strides in self._layouts:
            view.set_(spare.untyped_storage(), spare.storage_offset() + offset, shape, strides)

    def weights(self) -> Vector:
        """This rank's share of the parameters."""
        return vector_like(self.params, [local(matrix.param) for matrix in self._matrices])

    def gather(self) -> None:
        """Make the matrices whole again after a change to `shares`. All ranks must call this together."""
        for matrix in self._sharded:
            whole = matrix.shaped()
            whole.copy_(join(share_of(whole, matrix.param), matrix.param).full_tensor())  # type: ignore[attr-defined]

    def whiten(self, first: Callable[[list[Tensor]], Sides] | None = None) -> None:
        """Shrink each matrix, and scale it back to its norm. One with fewer than four inputs is not shrunk.

        `first` is given each stack's parameters, and says what to do to their matrices before that.
        """
        stacks = [stack for stack in self._stacks if stack.shrinker.layer is not None or first is not None]
        if not stacks:
            return
        numbers = [matrix.numbers for stack in stacks for matrix in stack.members]
        before = torch.stack(torch._foreach_norm(numbers))
        for stack in stacks:
            sides = Sides() if first is None else first([matrix.param for matrix in stack.members])
            stack.shrinker(stack.matrices, sides)
        after = torch.stack(torch._foreach_norm(numbers))
        scales = self._scales[-len(numbers) :]  # the narrow matrices come first
        torch.div(before, after.clamp_(min=torch.finfo(after.dtype).tiny), out=scales)
        for stack in stacks:
            stack.matrices.mul_(stack.scales)

    def divide_by_rms(self, decay: float) -> None:
        """Divide each row by its running root mean square."""
        for squares, means in zip(torch._foreach_mul(self._bands, self._bands), self._band_rows, strict=True):
            torch.mean(squares, dim=1, keepdim=True, out=means)
        self._average_over_time(decay)
        self._by_row.sqrt_().add_(self._floor)
        for band, roots in zip(self._bands, self._band_rows, strict=True):
            band.div_(roots)

    def _average_over_time(self, decay: float) -> None:
        """Take each row's mean square into its layer's running mean, and put that mean in its place."""
        latest: list[Tensor] = []
        running: list[Tensor] = []
        shares: list[float] = []
        for matrix in self._matrices:
            layer = matrix.layer
            if "mean_square" not in layer:
                layer.update(mean_square=torch.zeros_like(matrix.by_row), moves=0)
            layer["moves"] += 1
            latest.append(matrix.by_row)
            running.append(layer["mean_square"])
            shares.append((1 - decay) / (1 - decay ** layer["moves"]))  # Adam's correction for the zero start
        torch._foreach_lerp_(running, latest, shares)
        torch._foreach_copy_(latest, running)

    def hand_back(self) -> None:
        """Bring the layers up to date."""
        for stack in self._stacks:
            if stack.shrinker.layer is not None and len(stack.members) > 1:
                _deal_out(stack.shrinker.layer, [matrix.layer for matrix in stack.members])


def _joined(layers: list[Layer]) -> Layer:
    """The layer of a stack. A stack of one learns in its own layer, and so needs no copy."""
    if len(layers) == 1:
        return layers[0]
    joined = {name: layers[0][name] for name in LEARNT if name in layers[0]}
    for name, value in joined.items():
        if isinstance(value, Tensor):
            joined[name] = torch.cat([layer[name] for layer in layers])
    return joined


def _deal_out(joined: Layer, layers: list[Layer]) -> None:
    """The inverse of `_joined`."""
    for place, layer in enumerate(layers):
        for name, value in joined.items():
            layer[name] = value[place : place + 1] if isinstance(value, Tensor) else value


def _placed_like(param: Tensor, layer: Layer) -> Layer:
    placed = dict(layer)
    for name, value in layer.items():
        if isinstance(value, Tensor):
            placed[name] = value.to(param.device, _dtype_of_matrices(param), copy=True)
    return placed


def _dtype_of_matrices(param: Tensor) -> torch.dtype:
    return at_least_float32(param.dtype).to_real()
