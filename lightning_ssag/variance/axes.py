"""Which axis of an operation's input carries the samples, given the axis of its output that does.

Operations go by the names of their autograd nodes. One that is missing here costs speed, never correctness.
"""

from collections.abc import Sequence
from typing import Any


class Unproved(Exception):
    """The graph does not show that the shortcut is right, so the samples must go through one by one."""


def _nodes(names: str) -> frozenset[str]:
    """Node names from a short form, in which `Relu` stands for ReluBackward0 and `Relu1` for ReluBackward1."""
    return frozenset(f"{n[:-1]}Backward{n[-1]}" if n[-1].isdigit() else f"{n}Backward0" for n in names.split())


# One input, whose elements keep their row-major order.
RESHAPES = _nodes("View UnsafeView ReshapeAlias Squeeze Squeeze1 Squeeze2 Unsqueeze Clone Alias ToCopy")
ELEMENTWISE = _nodes(
    "Relu Sigmoid Tanh Gelu Silu Mish Elu Elu1 Celu Celu1 LeakyRelu LeakyRelu1 Hardtanh Hardswish Hardsigmoid Softplus "
    "LogSigmoid Threshold Threshold1 Exp Log Sqrt Rsqrt Abs Neg Sin Cos Pow Clamp1 ClampMin Rsub1 Add1 Sub1 Mul1 Div1 "
    "NativeDropout"
)
LOSSES = _nodes("NllLoss MseLoss SmoothL1Loss HuberLoss BinaryCrossEntropy BinaryCrossEntropyWithLogits")
BATCH_NORMS = _nodes("NativeBatchNorm CudnnBatchNorm MiopenBatchNorm")

_BROADCASTS = _nodes("Add Sub Mul Div Where MaskedFill Maximum Minimum Expand")
_ALONG_A_DIM = _nodes("Softmax LogSoftmax SafeSoftmax Cat Slice Split SplitWithSizes Cumsum")
_REDUCTIONS = _nodes("Sum1 Mean1 Max Min Amax Logsumexp Select Unbind")
_BATCH_FIRST = _nodes(
    "MaxPool2DWithIndices MaxPool3DWithIndices AvgPool2D0 AvgPool3D0 AdaptiveAvgPool2D0 AdaptiveAvgPool3D0 "
    "AdaptiveMaxPool2D0 UpsampleNearest2D0 UpsampleBilinear2D0 Bmm ScaledDotProductFlashAttentionForCpu "
    "ScaledDotProductFlashAttention ScaledDotProductEfficientAttention ScaledDotProductCudnnAttention"
)
_BATCH_FIRST_LAYERS = _nodes("Mm Convolution NativeGroupNorm") | BATCH_NORMS


def signed(value: int) -> int:
    """A node's saved integer, which autograd hands back unsigned."""
    return value - 2**64 if value >= 2**63 else value


def _saved_dims(node: Any, rank: int) -> list[int]:
    dims = node._saved_dim
    dims = [dims] if isinstance(dims, int) else dims or range(rank)
    return [signed(dim) % rank for dim in dims]


def _broadcast_axis(axis: int, output: Sequence[int], given: Sequence[int]) -> int | None:
    axis -= len(output) - len(given)
    return axis if axis >= 0 and given[axis] > 1 else None


def input_axis(node: Any, slot: int, axis: int, output: Sequence[int], given: Sequence[int]) -> int | None:
    """The axis of input `slot` whose entry k reaches only entry k of the output's `axis`; None if all share the input.

    `output` and `given` are the shapes of the node's output and of that input.
    """
    name = type(node).__name__
    if name in _BROADCASTS:
        return _broadcast_axis(axis, output, given)
    if name == "AddmmBackward0" and axis == 0 and node._saved_alpha == node._saved_beta == 1:
        return (_broadcast_axis(axis, output, given), 0, None)[slot]
    if name in _BATCH_FIRST_LAYERS and axis == 0 and not (name in BATCH_NORMS and node._saved_training):
        return 0 if slot == 0 else None
    if name in _BATCH_FIRST and axis == 0:
        return 0
    if name in _ALONG_A_DIM and len(given) == len(output) and axis not in _saved_dims(node, len(given)):
        return axis
    if name in _REDUCTIONS:
        reduced = _saved_dims(node, len(given))
        kept = [dim for dim in range(len(given)) if len(given) == len(output) or dim not in reduced]
        if kept[axis] not in reduced:
            return kept[axis]
    if name == "StackBackward0" and axis != (new := _saved_dims(node, len(output))[0]):
        return axis - (axis > new)
    if name == "TransposeBackward0":
        first, second = signed(node._saved_dim0) % len(given), signed(node._saved_dim1) % len(given)
        return {first: second, second: first}.get(axis, axis)
    if name == "TBackward0":
        return len(given) - 1 - axis
    if name == "PermuteBackward0":
        return signed(node._saved_dims[axis]) % len(given)
    if name == "NativeLayerNormBackward0" and axis < len(output) - len(node._saved_normalized_shape):
        return axis if slot == 0 else None
    if name == "ConstantPadNdBackward0" and axis < len(output) - len(node._saved_pad) // 2:
        return axis
    if name == "EmbeddingBackward0" and axis < len(output) - 1 and not node._saved_scale_grad_by_freq:
        return None
    if name in LOSSES and slot == 0 and axis == 0:  # with reduction="none"
        return 0
    raise Unproved(name)
