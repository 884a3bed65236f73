"""Each sample's part of a parameter's gradient, from an operation's input and the gradient δ of its output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag.variance.axes import BATCH_NORMS, Unproved, signed

# The most numbers formed at once for one parameter, unless a single sample needs more.
MAX_ELEMENTS = 2**21


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in at least single precision, where squares and sums are safe."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


def squared_norm(tensor: Tensor) -> Tensor:
    flat = tensor.reshape(-1)
    # A dot product is the fastest, but its rounding error grows with the length; that of `sum` hardly does.
    return flat.dot(flat) if len(flat) <= 2**18 else flat.square().sum()


class Layout(NamedTuple):
    """Along `axis`, the samples follow each other in equal runs, `repeats` times over."""

    axis: int
    repeats: int
    num_samples: int

    def by_sample(self, tensor: Tensor) -> Tensor:
        """`tensor` with the samples on a new first axis; what one sample has of `axis` stays in its place."""
        tensor = widened(tensor)
        if self.axis == 0 and self.repeats == 1:
            return tensor.reshape(self.num_samples, -1, *tensor.shape[1:])
        split = tensor.unflatten(self.axis, (self.repeats, self.num_samples, -1))
        return split.movedim(self.axis + 1, 0).flatten(self.axis + 1, self.axis + 2)


@dataclass
class Use:
    """One place where a parameter enters the graph: as an input of `node` with this `shape`."""

    node: Any
    layout: Layout
    shape: Sequence[int]
    transposed: bool

    def gradients(self, delta: Tensor, samples: slice) -> Tensor:
        """The gradients of these samples, one after the other. `delta` has the samples on its first axis."""
        raise NotImplementedError

    def flat_gradients(self, delta: Tensor, samples: slice) -> Tensor:
        gradients = self.gradients(delta, samples)
        if self.transposed and len(self.shape) == 2:
            gradients = gradients.reshape(-1, *self.shape).mT
        return gradients.reshape(len(delta[samples]), -1)

    def squared_norms(self, delta: Tensor) -> Tensor | None:
        """Σ‖g_i‖² without forming any g_i, or None if forming them is cheaper."""
        return None


@dataclass
class Broadcast(Use):
    """A parameter that is added to each sample, or multiplied with `factor`: biases, gains, position tables."""

    factor: Tensor | None = None

    def gradients(self, delta: Tensor, samples: slice) -> Tensor:
        terms = delta[samples]
        if self.factor is not None:
            terms = terms * self.layout.by_sample(self.factor)[samples]
        padding = [1] * (terms.ndim - 1 - len(self.shape))
        return terms.sum_to_size(len(terms), *padding, *self.shape)


@dataclass
class Product(Use):
    """The right factor of a matrix product, as in a linear layer: g_i = a_iᵀ δ_i, summed over positions."""

    inputs: Tensor

    def gradients(self, delta: Tensor, samples: slice) -> Tensor:
        return self.layout.by_sample(self.inputs)[samples].mT @ delta[samples]

    def squared_norms(self, delta: Tensor) -> Tensor | None:
        inputs = self.layout.by_sample(self.inputs)
        positions = delta.shape[1]
        if positions == 1:
            return squared_norm(torch.linalg.vector_norm(inputs, dim=2) * torch.linalg.vector_norm(delta, dim=2))
        if positions * sum(self.shape) > self.shape[0] * self.shape[1]:
            return None
        parts = _slices(len(delta), positions**2)
        return torch.stack([((inputs[s] @ inputs[s].mT) * (delta[s] @ delta[s].mT)).sum() for s in parts]).sum()


@dataclass
class Lookup(Use):
    """The table of an embedding: a product whose inputs are one-hot."""

    indices: Tensor
    padding_index: int

    def _rows(self, delta: Tensor, samples: slice) -> tuple[Tensor, Tensor]:
        indices = self.layout.by_sample(self.indices)[samples].flatten(1).long()
        return indices, delta[samples].flatten(1, -2) * (indices != self.padding_index).unsqueeze(2)

    def gradients(self, delta: Tensor, samples: slice) -> Tensor:
        indices, rows = self._rows(delta, samples)
        return rows.new_zeros(len(rows), *self.shape).scatter_add_(1, indices.unsqueeze(2).expand_as(rows), rows)

    def squared_norms(self, delta: Tensor) -> Tensor | None:
        positions = self.indices.numel() // len(delta)
        if positions**2 > self.shape[0] * self.shape[1]:
            return None
        parts = (self._rows(delta, samples) for samples in _slices(len(delta), positions**2))
        return torch.stack([((i.unsqueeze(1) == i.unsqueeze(2)) * (r @ r.mT)).sum() for i, r in parts]).sum()


@dataclass
class Kernel(Use):
    """The kernel of a convolution. Laid side by side as groups of channels, the samples each get a kernel."""

    inputs: Tensor

    def gradients(self, delta: Tensor, samples: slice) -> Tensor:
        node, inputs = self.node, self.layout.by_sample(self.inputs)[samples]
        count = len(inputs)
        return torch.ops.aten.convolution_backward(
            delta[samples].transpose(0, 1).flatten(1, 2),
            inputs.transpose(0, 1).flatten(1, 2),
            inputs.new_empty(count * self.shape[0], *self.shape[1:]),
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
    place = (node, layout, shape, transposed)
    if (name, slot) == ("AddmmBackward0", 2):
        return Product(*place, node._saved_mat1)
    if (name, slot) == ("MmBackward0", 1):
        return Product(*place, node._saved_self)
    if (name, slot) == ("ConvolutionBackward0", 1):
        return Kernel(*place, node._saved_input)
    if name == "EmbeddingBackward0":
        return Lookup(*place, node._saved_indices, signed(node._saved_padding_idx))
    if name in ("AddmmBackward0", "ExpandBackward0") or (name == "AddBackward0" and node._saved_alpha == 1):
        return Broadcast(*place)
    if name == "MulBackward0":
        factor = node._saved_self if slot else node._saved_other
        return Broadcast(*place, factor.expand(node._input_metadata[0].shape))
    if name == "NativeLayerNormBackward0":
        return Broadcast(*place, _normalised(node) if slot == 1 else None)
    if name in ("ConvolutionBackward0", "NativeGroupNormBackward0") or name in BATCH_NORMS:
        channels = [*shape, *[1] * (len(node._input_metadata[0].shape) - 2)]
        return Broadcast(node, layout, channels, False, _normalised(node) if slot == 1 else None)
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


def sum_of_squared_norms(uses: Sequence[Use], deltas: Sequence[Tensor], numel: int) -> Tensor:
    """Σ‖g_i‖² over the samples, for a parameter of `numel` numbers with these uses and these δ."""
    pairs = [(use, use.layout.by_sample(delta)) for use, delta in zip(uses, deltas, strict=True)]
    first, delta = pairs[0]
    if len(pairs) == 1 and (shortcut := first.squared_norms(delta)) is not None:
        return shortcut
    parts = []
    for samples in _slices(len(delta), numel):
        gradients = [use.flat_gradients(delta, samples) for use, delta in pairs]
        parts.append(squared_norm(sum(gradients[1:], gradients[0])))
    return sum(parts[1:], parts[0])


def _slices(num_samples: int, elements_each: int) -> list[slice]:
    step = max(1, MAX_ELEMENTS // max(1, elements_each))
    return [slice(start, start + step) for start in range(0, num_samples, step)]
