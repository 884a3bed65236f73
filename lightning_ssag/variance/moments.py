"""The mean gradient and the mean squared norm of a set of samples: all that the split needs to know of a class."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag.variance.axes import Unproved
from lightning_ssag.variance.graph import contains_node, find_uses
from lightning_ssag.variance.uses import squared_norm, sum_of_squared_norms, widened

LossOf = Callable[[Tensor], Tensor]  # from sample indices, on the CPU, to the mean loss of those samples


class Moments(NamedTuple):
    gradient: list[Tensor]  # mean g_i: a flat tensor for each parameter
    squares: Tensor  # mean ‖g_i‖²: a number for each parameter


class MomentReader:
    """Takes samples in chunks where the graph proves that this is right, and else one by one with plain autograd."""

    def __init__(self, parameters: Sequence[Tensor], loss_of: LossOf, members: Sequence[Tensor], chunk_size: int):
        self.parameters = parameters
        self.loss_of = loss_of
        self.chunk_size = chunk_size
        self.dtype = torch.float64 if any(p.dtype == torch.float64 for p in parameters) else torch.float32
        self.obstacle: str | None = None  # why some samples went one by one
        self._chunks_allowed = False
        self._reentrant = False
        self._copies = 1
        if occupied := [indices for indices in members if len(indices)]:
            self._rehearse(occupied)

    def read(self, indices: Tensor, out_of: int) -> Moments:
        """The sums over these samples, divided by `out_of`."""
        total = None
        for size, part in self._parts(indices):
            share = size / out_of
            if total is None:
                total = part if share == 1 else Moments([g * share for g in part.gradient], part.squares * share)
                continue
            for running, gradient in zip(total.gradient, part.gradient, strict=True):
                running.add_(gradient, alpha=share)
            total.squares.add_(part.squares, alpha=share)
        if total is None:
            zeros = self._flat([None] * len(self.parameters))
            return Moments(zeros, zeros[0].new_zeros(len(zeros)))
        return total

    def _rehearse(self, members: Sequence[Tensor]) -> None:
        """Try the proof on a number of samples that no chunk has, so that no other axis can pass for theirs."""
        sizes = {
            size for indices in members for size in (min(len(indices), self.chunk_size), len(indices) % self.chunk_size)
        }
        size = next(size for size in count(2) if size not in sizes)
        loss = self._loss(members[0][:1].repeat(size))
        try:
            if any(parameter.is_complex() for parameter in self.parameters):
                raise Unproved("complex parameters")
            find_uses(loss, size)
            self._chunks_allowed = True
        except Unproved as obstacle:
            self.obstacle = str(obstacle)
            self._reentrant = contains_node(loss, "CheckpointFunctionBackward")

    def _parts(self, indices: Tensor) -> Iterator[tuple[int, Moments]]:
        for start in range(0, len(indices), self.chunk_size):
            chunk = indices[start : start + self.chunk_size]
            if self._chunks_allowed and len(chunk) > 1 and (moments := self._together(chunk)) is not None:
                yield len(chunk), moments
            else:
                yield from ((1, self._alone(index)) for index in chunk.split(1))

    def _together(self, chunk: Tensor) -> Moments | None:
        loss = self._loss(chunk)
        try:
            uses = find_uses(loss, len(chunk))
        except Unproved as obstacle:
            self.obstacle = str(obstacle)
            return None
        arrived: dict[Any, Tensor] = {}
        nodes = {use.node for parameter in self.parameters for use in uses.get(id(parameter), ())}
        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(lambda deltas, node=node: arrived.update({node: deltas[0]})))
            gradient = self._flat(self._gradients(loss))
        with torch.no_grad():
            squares = [
                sum_of_squared_norms(own, [arrived[use.node] for use in own], parameter.numel())
                if (own := uses.get(id(parameter)))
                else gradient[0].new_zeros(())
                for parameter in self.parameters
            ]
        # Each δ carries the 1/n of the mean: the sum of squares is n² too small, and their mean is wanted.
        return Moments(gradient, torch.stack(squares).to(self.dtype) * len(chunk))

    def _alone(self, index: Tensor) -> Moments:
        try:
            loss = self._loss(index.repeat(self._copies))
        except (ValueError, RuntimeError, IndexError):
            if self._copies > 1:
                raise
            # A bare `squeeze()` breaks on a batch of one. Two copies of a sample have the same mean loss.
            self._copies = 2
            loss = self._loss(index.repeat(self._copies))
        gradient = self._flat(self._gradients(loss))
        return Moments(gradient, torch.stack([squared_norm(part) for part in gradient]))

    def _gradients(self, loss: Tensor) -> Sequence[Tensor | None]:
        if not loss.requires_grad:
            return [None] * len(self.parameters)
        if not self._reentrant:
            return torch.autograd.grad(loss, self.parameters, allow_unused=True)
        # Reentrant activation checkpoints hide their parameters from `autograd.grad`.
        kept = [parameter.grad for parameter in self.parameters]
        try:
            for parameter in self.parameters:
                parameter.grad = None
            loss.backward()
            return [parameter.grad for parameter in self.parameters]
        finally:
            for parameter, gradient in zip(self.parameters, kept, strict=True):
                parameter.grad = gradient

    def _loss(self, indices: Tensor) -> Tensor:
        loss = self.loss_of(indices)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            raise ValueError(f"The loss must be one number, the mean over the batch, but got {found}.")
        return loss

    def _flat(self, gradients: Sequence[Tensor | None]) -> list[Tensor]:
        flat = []
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            dense = torch.zeros_like(parameter) if gradient is None else gradient.to_dense()
            real = torch.view_as_real(dense.resolve_conj()) if dense.is_complex() else dense
            flat.append(widened(real).reshape(-1).to(self.dtype))
        return flat
