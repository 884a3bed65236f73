"""Shrinks the few input directions in which a layer's updates are largest.

For updates U of outputs × inputs, a `Layer` follows the leading eigenvectors Q and eigenvalues λ of the mean of UᵀU.
Shrinking gives U − U·Q·diag(shares)·Qᵀ, which scales each of those directions in proportion to 1/λ, down to 1/100.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag.optim.table.factors import orthonormal

RANK = 16
MOST_SHRINKAGE = 100
RIDGE = 1e-3  # of ‖U‖². Without it, rounding errors would choose the directions that no update has reached.
PERIOD = 8  # a layer learns from one update in so many
_GOLDEN_RATIO = 0.6180339887

# A layer is empty at first. Then it has these, where each tensor has a first axis for the matrices of a stack:
#   "basis"      Qᵀ
#   "variances"  λ
#   "cut"        Q·diag(shares)
#   "updates"    how many it has shrunk
#   "lessons"    how many of those it has learnt from
# `Stacks.divide_by_rms` adds the running "mean_square" of each output, and the number of "moves" in it.
Layer = dict[str, Any]
LEARNT = ("basis", "variances", "cut", "updates", "lessons")  # what a `Shrinker` keeps in a layer


def matrix_shape(param: Tensor) -> tuple[int, int]:
    """Outputs × inputs. A complex number counts as two inputs."""
    outputs = param.shape[0] if param.dim() else 1
    inputs = param.numel() // outputs
    if param.is_complex():
        return outputs, 2 * inputs
    return outputs, inputs


def rank_of(outputs: int, inputs: int) -> int:
    """Return how many directions are followed, if any. Q is never more than twice the layer's size."""
    rank = min(RANK, inputs // 2, 2 * outputs)
    if rank < 2:
        return 0
    return rank


class Shrinkage(NamedTuple):
    """The matrix I − cut·basis, for each matrix of a stack."""

    basis: Tensor  # some directions, as rows
    cut: Tensor  # each of them as a column, times the share of it that is taken out

    def apply_to_rows_(self, stack: Tensor) -> None:
        stack.baddbmm_(torch.bmm(stack, self.cut), self.basis, alpha=-1)

    def apply_to_columns_(self, stack: Tensor) -> None:
        stack.baddbmm_(self.cut, torch.bmm(self.basis, stack), alpha=-1)

    def followed_by(self, other: "Shrinkage") -> "Shrinkage":
        """Return their product, which does to rows in one pass what they do in two."""
        cut = torch.baddbmm(other.cut, self.cut, torch.bmm(self.basis, other.cut), alpha=-1)
        return Shrinkage(torch.cat([self.basis, other.basis], dim=1), torch.cat([self.cut, cut], dim=2))


class Sides(NamedTuple):
    """What a rule does to a stack before it is whitened."""

    inputs: Shrinkage | None = None
    outputs: Shrinkage | None = None


class Shrinker:
    """Whitens one stack, update after update. Its `layer` is None where the matrices are too narrow for that."""

    def __init__(self, layer: Layer | None) -> None:
        self.layer = layer
        self._product: tuple[Shrinkage, Shrinkage] | None = None  # a rule's shrinkage, and that followed by our own

    def __call__(self, stack: Tensor, first: Sides) -> None:
        """Change the matrices in place."""
        if first.outputs is not None:
            first.outputs.apply_to_columns_(stack)
        shrinkage = first.inputs if self.layer is None else self._after(first.inputs, stack, self.layer)
        if shrinkage is not None:
            shrinkage.apply_to_rows_(stack)

    def _after(self, first: Shrinkage | None, stack: Tensor, layer: Layer) -> Shrinkage:
        """Count an update, learn from it if that is due, and return all that is left to do to the rows."""
        if "basis" not in layer:
            _start(stack, layer)
        if _is_lesson(layer["updates"]):
            if first is not None:
                first.apply_to_rows_(stack)
            first = self._product = None
            _learn(stack, layer)
        layer["updates"] += 1
        own = Shrinkage(layer["basis"], layer["cut"])
        if first is None:
            return own
        if self._product is None or self._product[0] is not first:
            self._product = first, first.followed_by(own)
        return self._product[1]


def _start(stack: Tensor, layer: Layer) -> None:
    """The first basis is random. It is the same on every rank, and takes none of the user's random numbers."""
    count, outputs, inputs = stack.shape
    rank = rank_of(outputs, inputs)
    generator = torch.Generator().manual_seed(0)
    random = torch.randn(inputs, rank, generator=generator, dtype=torch.float32, device="cpu")
    basis = torch.linalg.qr(random).Q.T.to(stack).repeat(count, 1, 1)
    layer.update(basis=basis, variances=stack.new_zeros(count, rank, 1), updates=0, lessons=0)


def _is_lesson(update: int) -> bool:
    """After the first few, the gaps between lessons never repeat: a fixed gap could always meet the same stratum."""
    return update < PERIOD or update * _GOLDEN_RATIO % 1 < 1 / PERIOD


def _learn(stack: Tensor, layer: Layer) -> None:
    """One step of subspace iteration, on a mean in which the n-th lesson weighs about n², so that old ones fade."""
    layer["lessons"] += 1
    share = 3 / (layer["lessons"] + 2)
    squared_norms = torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True).square_()
    stack = torch.where(squared_norms < torch.inf, stack, 0)  # a matrix that is not finite counts as zeros
    ridge = squared_norms.nan_to_num_(0, 0).mul_(RIDGE)
    known = layer["variances"].lerp(ridge, share)
    known.clamp_(min=torch.finfo(stack.dtype).tiny ** 0.75)  # so that updates of zero leave the basis as it is
    # Qᵀ times the new mean, which is diag(known)·Qᵀ + share·Qᵀ·Uᵀ·U.
    product = (layer["basis"] * known).baddbmm_(torch.bmm(layer["basis"], stack.mT), stack, alpha=share)
    basis = orthonormal(product).contiguous()
    variances = product.mul_(basis).sum(dim=2, keepdim=True).abs_()
    layer.update(basis=basis, variances=variances, cut=_cut(basis, variances))


def _cut(basis: Tensor, variances: Tensor) -> Tensor:
    """Return Q·diag(shares), where a direction's share is 1 − level/λ, or 0 below the level."""
    least, most = variances.aminmax(dim=1, keepdim=True)
    level = torch.maximum(least, most / MOST_SHRINKAGE)
    remains = level / torch.maximum(variances, level)
    return basis.addcmul(basis, remains, value=-1).mT.contiguous()
