"""Each sample's part of a parameter's gradient, from an operation's input and the gradient δ of its output."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag.variance.axes import BATCH_NORMS, Unproved, signed

# The most numbers formed at once for one parameter, unless a single sample needs more.
MAX_ELEMENTS = 2**21


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in at least single precision, where squares and sums are safe."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def squared_norm(flat: Tensor) -> Tensor:
    # A dot product is the fastest, but its rounding error grows with the length; that of `sum` hardly does.
    return flat.dot(flat) if flat.numel() <= 2**18 else flat.square().sum()


class Layout(NamedTuple):
    """Along `axis`, the samples follow each other in equal runs, `repeats` times over."""

    axis: int
    repeats: int
    num_samples: int

    def by_sample(self, tensor: Tensor) -> Tensor:
        """`tensor` with the samples on a new first axis; what one sample has of `axis` stays in its place."""
        tensor = widened(tensor.detach())
        if self.axis == 0 and self.repeats == 1:
            return tensor.reshape(self.num_samples, -1, *tensor.shape[1:])
        split = tensor.unflatten(self.axis, (self.repeats, self.num_samples, -1))
        return split.movedim(self.axis + 1, 0).flatten(self.axis + 1, self.axis + 2)


@dataclass
class Use:
    """One place where a parameter enters the graph: as an input of `node` with this `shape`.

    Its tensors have the samples on their first axis, as `Layout.by_sample` gives them.
    """

    node: Any
    layout: Layout
    shape: Sequence[int]
    transposed: bool
    delta: Tensor = field(init=False)  # known after the backward pass

    def gradients(self, samples: slice, summed: bool) -> Tensor:
        """The gradients of these samples one after the other, or their sum, in the parameter's order of elements."""
        raise NotImplementedError

    def squared_norms(self) -> Tensor | None:
        """Each ‖g_i‖² without forming g_i, or None if forming it is cheaper."""
        return None


@dataclass
class Broadcast(Use):
    """A parameter that is added to each sample, or multiplied with `factor`: biases, gains, position tables."""

    factor: Tensor | None = None

    def gradients(self, samples: slice, summed: bool) -> Tensor:
        terms = self.delta[samples] if self.factor is None else self.delta[samples] * self.factor[samples]
        padding = [1] * (terms.ndim - 1 - len(self.shape))
        return terms.sum_to_size(1 if summed else terms.shape[0], *padding, *self.shape)


@dataclass
class Product(Use):
    """The right factor of a matrix product, as in a linear layer: g_i = a_iᵀ δ_i, summed over positions."""

    inputs: Tensor

    def gradients(self, samples: slice, summed: bool) -> Tensor:
        inputs, delta = self.inputs[samples], self.delta[samples]
        if summed:
            inputs, delta = inputs.flatten(0, 1), delta.flatten(0, 1)
        return delta.mT @ inputs if self.transposed else inputs.mT @ delta

    def squared_norms(self) -> Tensor | None:
        inputs, delta = self.inputs, self.delta
        count, positions, _ = delta.shape
        if positions == 1:
            return _row_squares(inputs) * _row_squares(delta)
        if positions * sum(self.shape) > self.shape[0] * self.shape[1]:
            return None
        parts = _slices(count, positions**2)
        return torch.cat([((inputs[s] @ inputs[s].mT) * (delta[s] @ delta[s].mT)).sum((1, 2)) for s in parts])


@dataclass
class Lookup(Use):
    """The table of an embedding: a product whose inputs are one-hot."""

    indices: Tensor
    padding_index: int

    def _rows(self, samples: slice) -> tuple[Tensor, Tensor]:
        indices = self.indices[samples].flatten(1).long()
        return indices, self.delta[samples].flatten(1, -2) * (indices != self.padding_index).unsqueeze(2)

    def gradients(self, samples: slice, summed: bool) -> Tensor:
        indices, rows = self._rows(samples)
        if summed:
            indices, rows = indices.reshape(1, -1), rows.flatten(0, 1).unsqueeze(0)
        return rows.new_zeros(len(rows), *self.shape).scatter_add_(1, indices.unsqueeze(2).expand_as(rows), rows)

    def squared_norms(self) -> Tensor | None:
        positions = self.indices[0].numel()
        if positions**2 > self.shape[0] * self.shape[1]:
            return None
        parts = map(self._rows, _slices(len(self.delta), positions**2))
        return torch.cat([((i.unsqueeze(1) == i.unsqueeze(2)) * (r @ r.mT)).sum((1, 2)) for i, r in parts])


@dataclass
class Kernel(Use):
    """The kernel of a convolution. Laid side by side as groups of channels, the samples each get a kernel."""

    inputs: Tensor

    def gradients(self, samples: slice, summed: bool) -> Tensor:
        node, pair = self.node, (self.delta[samples], self.inputs[samples])
        count = 1 if summed else len(pair[0])
        return torch.ops.aten.convolution_backward(
            *(tensor.flatten(0, 1) if summed else tensor.transpose(0, 1).flatten(1, 2) for tensor in pair),
            self.inputs.new_empty(count * self.shape[0], *self.shape[1:]),
            None,
            node._saved_stride,
            node._saved_padding,
            node._saved_dilation,
            node._saved_transposed,
            node._saved_output_padding,
            count * node._saved_groups,
            (False, True, False),
        )[1]


def describe_use(node: Any, slot: int, layout: Layout, shape: Sequence[int], transposed: bool) -> Use:
    """How input `slot` of `node`, which all samples share, gets its gradient. Call it before the backward pass."""
    name = type(node).__name__
    place, by_sample = (node, layout, shape, transposed), layout.by_sample
    if (name, slot) == ("AddmmBackward0", 2):
        return Product(*place, by_sample(node._saved_mat1))
    if (name, slot) == ("MmBackward0", 1):
        return Product(*place, by_sample(node._saved_self))
    if transposed:
        raise Unproved(f"a transposed parameter enters through {name}")
    if (name, slot) == ("ConvolutionBackward0", 1):
        return Kernel(*place, by_sample(node._saved_input))
    if name == "EmbeddingBackward0":
        return Lookup(*place, by_sample(node._saved_indices), signed(node._saved_padding_idx))
    if name in ("AddmmBackward0", "ExpandBackward0") or (name == "AddBackward0" and node._saved_alpha == 1):
        return Broadcast(*place)
    if name == "MulBackward0":
        factor = node._saved_self if slot else node._saved_other
        return Broadcast(*place, by_sample(factor.expand(node._input_metadata[0].shape)))
    if name == "NativeLayerNormBackward0":
        return Broadcast(*place, by_sample(_normalised(node)) if slot == 1 else None)
    if name in ("ConvolutionBackward0", "NativeGroupNormBackward0") or name in BATCH_NORMS:
        channels = [*shape, *[1] * (len(node._input_metadata[0].shape) - 2)]
        return Broadcast(node, layout, channels, False, by_sample(_normalised(node)) if slot == 1 else None)
    raise Unproved(f"a parameter enters through {name}")


@torch.no_grad()
def _normalised(node: Any) -> Tensor:
    """What a normalisation layer multiplies with its gain."""
    name, inputs = type(node).__name__, widened(node._saved_input)
    if name in BATCH_NORMS:
        mean, variance = node._saved_running_mean, node._saved_running_var
        eps = node._saved_eps if name == "NativeBatchNormBackward0" else node._saved_epsilon
        return torch.nn.functional.batch_norm(inputs, widened(mean), widened(variance), eps=eps)
    mean, inverse_deviation = node._saved_result1.reshape(-1, 1), node._saved_result2.reshape(-1, 1)
    return ((inputs.reshape(len(mean), -1) - mean) * inverse_deviation).reshape(inputs.shape)


def squared_norms(uses: Sequence[Use], numel: int) -> Tensor:
    """Each sample's ‖g_i‖², for a parameter of `numel` numbers with these uses."""
    if len(uses) == 1 and (shortcut := uses[0].squared_norms()) is not None:
        return shortcut
    parts = _slices(len(uses[0].delta), numel)
    return torch.cat([_row_squares(_over_uses(uses, samples, False).view(-1, numel)) for samples in parts])


def summed_gradient(uses: Sequence[Use], samples: slice) -> Tensor:
    """Σ g_i over these samples, flat."""
    return _over_uses(uses, samples, True)


def _over_uses(uses: Sequence[Use], samples: slice, summed: bool) -> Tensor:
    total = uses[0].gradients(samples, summed).reshape(-1)
    for use in uses[1:]:
        total = total + use.gradients(samples, summed).reshape(-1)
    return total


def _row_squares(tensor: Tensor) -> Tensor:
    rows = tensor.flatten(1)
    return torch.linalg.vector_norm(rows, dim=1).square() if rows.shape[1] <= 2**12 else rows.square().sum(1)


def _slices(num_samples: int, elements_each: int) -> list[slice]:
    step = max(1, MAX_ELEMENTS // max(1, elements_each))
    return [slice(start, start + step) for start in range(0, num_samples, step)]
