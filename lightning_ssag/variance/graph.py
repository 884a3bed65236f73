"""Proves from the autograd graph of a mean loss that its samples stay apart, and finds where parameters enter.

The walk goes from the loss down. It knows of each tensor a number `outer`: read in row-major order as an array of
shape (outer, samples, inner), slice i reaches the loss of sample i alone. Since it sees the operations that ran and not
the modules, shared weights, hooks, subclasses and functional calls need no care of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from math import prod
from typing import Any

import torch
from torch import Tensor

from lightning_ssag.variance.axes import ELEMENTWISE, LOSSES, RESHAPES, Unproved, input_axis
from lightning_ssag.variance.uses import Layout, Use, describe_use

_MEAN = 1  # ATen's code for reduction="mean"

Edge = tuple[Any, int]  # a node, and which of its outputs


@dataclass
class Proof:
    uses: dict[int, list[Use]] = field(default_factory=dict)  # where each parameter enters, by its `id`
    class_means: list[Any] = field(default_factory=list)  # `nll_loss` nodes, which divide by the targets' weights
    elements: int = 0  # in all the tensors between the parameters and the loss


def prove(loss: Tensor, num_samples: int) -> Proof:
    """Show that the samples of `loss` stay apart.

    The first axis of what the loss averages is taken for the samples if it has their number. That may be chance, so
    trust the result only if this also succeeds for another number of samples.

    Raises:
        Unproved: If some operation may mix samples, or is not known.
    """
    try:
        return _walk(loss, num_samples)
    except AttributeError as error:  # what a node exposes may differ between releases of torch
        raise Unproved(str(error)) from error


def contains_node(loss: Tensor, name: str) -> bool:
    """Whether the graph of `loss` has a node of that name."""
    seen: set[Any] = set()
    pending: list[Any] = [loss.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(source for source, _ in node.next_functions)
    return any(type(node).__name__ == name for node in seen)


def _walk(loss: Tensor, num_samples: int) -> Proof:
    proof = Proof()
    seen: dict[Edge, int] = {}
    pending = [(edge, 1) for edge in _averaged(loss.grad_fn, num_samples, proof)]
    while pending:
        edge, outer = pending.pop()
        if edge in seen:
            if seen[edge] != outer:
                raise Unproved("a tensor is read along two different axes")
            continue
        seen[edge] = outer
        node = edge[0]
        name, output = type(node).__name__, _shape(edge)
        proof.elements += prod(output)
        if name in RESHAPES or name in ELEMENTWISE:
            pending.append((node.next_functions[0], outer))
            continue
        if name == "AccumulateGrad":
            raise Unproved("a parameter has an axis of samples")
        layout = _locate(output, outer, num_samples)
        for slot, source in enumerate(node.next_functions):
            if source[0] is None:
                continue
            given = _shape(source)
            axis = input_axis(node, slot, layout.axis, output, given)
            if axis is None:
                parameter, transposed = _parameter_behind(source[0])
                use = describe_use(node, slot, layout, given, transposed)
                proof.uses.setdefault(id(parameter), []).append(use)
            elif given[axis] == output[layout.axis]:
                pending.append((source, prod(given[:axis]) * layout.repeats))
            else:
                raise Unproved(name)
    return proof


def _averaged(node: Any, num_samples: int, proof: Proof) -> Iterator[Edge]:
    """The tensors, with a row for each sample, of whose means the scalar `node` is a linear combination."""
    name = type(node).__name__
    sources = [edge for edge in getattr(node, "next_functions", ()) if edge[0] is not None]
    if name == "MeanBackward0" or (name in LOSSES and node._saved_reduction == _MEAN):
        rows = sources
        if name == "NllLossBackward0":
            proof.class_means.append(node)
    elif _is_sum_over_count(node, num_samples):
        rows = list(sources[0][0].next_functions)
    elif _is_linear(name, node, sources):
        for source, _ in sources:
            yield from _averaged(source, num_samples, proof)
        return
    else:
        raise Unproved(f"the loss ends in {name}")
    for edge in rows:
        shape = _shape(edge)
        if not shape or shape[0] != num_samples or (name == "NllLossBackward0" and len(shape) != 2):
            raise Unproved("the loss is no mean over samples")
        yield edge


def _is_linear(name: str, node: Any, sources: list[Edge]) -> bool:
    if name in ("MulBackward0", "DivBackward0"):
        if len(sources) != 1 or (name == "DivBackward0" and node.next_functions[0][0] is None):
            return False
        # A factor that was computed, not typed, may depend on the batch, as in `(w * losses).mean() / w.mean()`.
        factor = node._saved_self if node.next_functions[0][0] is None else node._saved_other
        return not isinstance(factor, Tensor) or factor.dtype in (torch.float64, torch.int64)
    return name in ("AddBackward0", "SubBackward0", "MulBackward1", "DivBackward1", "NegBackward0", "ToCopyBackward0")


def _is_sum_over_count(node: Any, num_samples: int) -> bool:
    if type(node).__name__ != "DivBackward0" or type(node.next_functions[0][0]).__name__ != "SumBackward0":
        return False
    divisor = torch.as_tensor(node._saved_other)
    return divisor.is_cpu and not divisor.is_floating_point() and bool(divisor == num_samples)


def _shape(edge: Edge) -> list[int]:
    return edge[0]._input_metadata[edge[1]].shape


def _locate(shape: list[int], outer: int, num_samples: int) -> Layout:
    """The one axis of `shape` that holds the samples."""
    before = 1
    for axis, size in enumerate(shape):
        if before and outer % before == 0 and (before * size) % (outer * num_samples) == 0:
            return Layout(axis, outer // before, num_samples)
        before *= size
    raise Unproved("the samples are spread over several axes")


def _parameter_behind(node: Any) -> tuple[Tensor, bool]:
    """The leaf of which `node` gives a reshaped copy, and whether that was then transposed."""
    transposed = type(node).__name__ == "TBackward0"
    if transposed:
        node = node.next_functions[0][0]
    while type(node).__name__ in RESHAPES:
        node = node.next_functions[0][0]
    if type(node).__name__ != "AccumulateGrad":
        raise Unproved("the samples share a tensor that is computed from parameters")
    if node.variable._backward_hooks:
        raise Unproved("a hook may change a parameter's gradient")
    return node.variable, transposed
