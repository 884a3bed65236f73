"""The sum of the gradients and of their squared norms over a class: all that the split needs to know of it."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge

from lightning_ssag.variance.axes import Unproved
from lightning_ssag.variance.graph import Proof, contains_node, prove
from lightning_ssag.variance.uses import squared_norm, squared_norms, summed_gradient, widened

LossOf = Callable[[Tensor], Tensor]  # from sample indices, on the CPU, to the mean loss of those samples
Rehearsals = dict[tuple[int, int], int]  # the activations of a proved graph, by its numbers of samples and parameters

_CHUNK_ELEMENTS = 2**22  # activations in a chunk, unless its size is given
_SMALL_NETWORK = 2**20  # parameters


class Moments(NamedTuple):
    gradient: list[Tensor]  # Σ g_i: a flat tensor for each parameter
    squares: Tensor  # Σ ‖g_i‖²: a number for each parameter


class MomentReader:
    """Takes samples in chunks where the graph proves that this is right, and else one by one with plain autograd."""

    def __init__(
        self, module: nn.Module, loss_of: LossOf, chunk_size: int | None, keeps_order: bool, rehearsals: Rehearsals
    ) -> None:
        self.parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
        self.dtype = torch.float64 if any(p.dtype == torch.float64 for p in self.parameters) else torch.float32
        self.obstacle: str | None = None  # why some samples went one by one
        self._loss_of = loss_of
        self._chunk_size = chunk_size
        self._keeps_order = keeps_order
        self._rehearsals = rehearsals
        # Frozen layers leave no graph from which to judge their activations.
        self._largest_chunk = 1024 if sum(p.numel() for p in module.parameters()) <= _SMALL_NETWORK else 64
        self._copies = 1

    def read(self, members: Sequence[Tensor]) -> Iterator[Moments]:
        """The moments of each class in turn. A chunk may hold several classes, or part of one."""
        sizes = [len(indices) for indices in members]
        runs = self._runs(torch.cat(list(members)), list(accumulate(sizes)))
        for size in sizes:
            count, total = next(runs) if size else (0, self._zeros())
            while count < size:
                more, part = next(runs)
                count += more
                gradient = [a + b for a, b in zip(total.gradient, part.gradient, strict=True)]
                total = Moments(gradient, total.squares + part.squares)
            yield total

    def _runs(self, indices: Tensor, class_ends: list[int]) -> Iterator[tuple[int, Moments]]:
        """The length and the moments of consecutive runs of samples, each within one class and one chunk."""
        for start, stop in pairwise(self._plan_chunks(indices, class_ends)):
            chunk = indices[start:stop]
            proof = self._backward(chunk) if len(chunk) > 1 else None
            if proof is None:
                yield from ((1, self._alone(index)) for index in chunk.split(1))
                continue
            ends = class_ends[bisect_right(class_ends, start) : bisect_left(class_ends, stop)]
            yield from self._together(proof, sorted({0, len(chunk), *(end - start for end in ends)}))
            del proof  # before the next chunk needs the memory

    def _plan_chunks(self, indices: Tensor, class_ends: list[int]) -> Sequence[int]:
        """Where chunks begin and end. The proof must hold at two sizes, or another axis could pass for the samples."""
        try:
            elements_each = max(1, self._rehearse(indices[:1], 2) // 2)
            size = self._chunk_size or min(max(_CHUNK_ELEMENTS // elements_each, 2), self._largest_chunk)
            cuts = [0, len(indices)] if self._keeps_order else [0, *class_ends]
            edges = [*(edge for start, stop in pairwise(cuts) for edge in range(start, stop, size)), len(indices)]
            if any(stop - start == 2 for start, stop in pairwise(edges)):
                self._rehearse(indices[:1], 3)
        except Unproved as obstacle:
            self.obstacle = str(obstacle)
            return range(len(indices) + 1)
        return edges

    def _rehearse(self, index: Tensor, copies: int) -> int:
        key = (copies, len(self.parameters))
        if key not in self._rehearsals:
            loss = self._loss(index.repeat(copies))
            if any(parameter.is_complex() for parameter in self.parameters):
                raise Unproved("complex parameters")
            self._rehearsals[key] = prove(loss, copies).elements
        return self._rehearsals[key]

    def _backward(self, chunk: Tensor) -> Proof | None:
        """One pass that gives each use of a parameter its δ, and leaves out the parameters' own gradients."""
        loss = self._loss(chunk)
        try:
            proof = prove(loss, len(chunk))
        except Unproved as obstacle:
            self.obstacle = str(obstacle)
            return None
        uses = [use for parameter in self.parameters for use in proof.uses.get(id(parameter), ())]
        if not uses:
            return None
        # A node that runs gets its δ after the user's tensor hooks, while `grad` returns it from before them.
        received: dict[Any, Tensor] = {}
        nodes = list(dict.fromkeys(use.node for use in uses))
        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(lambda deltas, key=node: received.update({key: deltas[0]})))
            for node in proof.class_means:
                hooks.enter_context(node.register_hook(partial(_as_plain_mean, len(chunk))))
            edges = [GradientEdge(node, 0) for node in nodes]
            returned = torch.autograd.grad(loss, edges, torch.full_like(loss, len(chunk)))
        delta_of = dict(zip(nodes, returned, strict=True)) | received
        for use in uses:
            use.delta = use.layout.by_sample(delta_of[use.node])
        return proof

    def _together(self, proof: Proof, edges: list[int]) -> Iterator[tuple[int, Moments]]:
        uses = [(proof.uses.get(id(parameter)), parameter.numel()) for parameter in self.parameters]
        zeros = partial(self.parameters[0].new_zeros, dtype=self.dtype)
        no_autocast = _autocast_switch(self.parameters[0].device)
        with no_autocast():
            squares = torch.stack([squared_norms(own, numel) if own else zeros(edges[-1]) for own, numel in uses])
        for start, stop in pairwise(edges):
            run = slice(start, stop)
            with no_autocast():
                gradient = [summed_gradient(own, run).to(self.dtype) if own else zeros(numel) for own, numel in uses]
            yield stop - start, Moments(gradient, squares[:, run].sum(1, dtype=self.dtype))

    def _zeros(self) -> Moments:
        gradient = self._flat([None] * len(self.parameters))
        return Moments(gradient, gradient[0].new_zeros(len(gradient)))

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
        if not contains_node(loss, "CheckpointFunctionBackward"):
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
        loss = self._loss_of(indices)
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


def _as_plain_mean(count: int, to_inputs: Sequence[Tensor], from_output: Sequence[Tensor]) -> tuple[Tensor]:
    """`nll_loss` weighs the samples of a batch by their classes. For a sample on its own the weight cancels."""
    return ((to_inputs[0] != 0) * (from_output[0] / -count),)


def _autocast_switch(device: torch.device) -> Callable[[], AbstractContextManager[Any]]:
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return partial(torch.autocast, device.type, enabled=False) if active else nullcontext
