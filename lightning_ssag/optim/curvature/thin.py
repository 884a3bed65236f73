"""Symmetric matrices that are kept as a few directions and a diagonal: how to learn them, apply them and pool them.

Every tensor here has a first axis for the layers of a stack.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_ssag.optim.step.whitening import Shrinkage
from lightning_ssag.optim.table.factors import orthonormal

RANK = 16  # of a source's factor, and of the sources' mean factor
_JITTER = 1e-6  # of the trace. It lets a sketch of lower rank be solved.
_NUDGE = 1e-4  # lets a basis find directions that it did not have


class Thin(NamedTuple):
    """The matrix rowsᵀ·rows + diag(diagonal). Those of several sources have a second axis for the source."""

    rows: Tensor
    diagonal: Tensor

    def scaled(self, factors: Tensor) -> "Thin":
        """`factors` has a number for each matrix."""
        return Thin(self.rows * factors.sqrt()[..., None, None], self.diagonal * factors[..., None])


def stacked(matrices: Sequence[Thin]) -> Thin:
    return Thin(*(torch.stack(tensors, dim=1) for tensors in zip(*matrices, strict=True)))


class SumOfProducts:
    """The map X → Σ B_j·X·A_j over stacked B_j and A_j, with no temporary of X's size for each j.

    With B = VᵀV + E and A = UᵀU + D, a term is (Vᵀ·V·X·Uᵀ + E·X·Uᵀ)·U + Vᵀ·V·X·D + E·X·D.
    All that does not depend on X is laid out once, so that a product makes few calls.
    """

    def __init__(self, outputs: Thin, inputs: Thin) -> None:
        terms, output_rank = outputs.rows.shape[1:3]
        input_rank = inputs.rows.shape[2]
        self.v = outputs.rows.flatten(1, 2)
        self.u = inputs.rows.flatten(1, 2)
        self.e = outputs.diagonal.mT
        self.d = inputs.diagonal
        self.v_transposed = self.v.mT
        self.u_transposed = self.u.mT
        self.e_by_term = self.e.unsqueeze(3)
        self.d_by_term = self.d.unsqueeze(2)
        self.by_term = (terms, -1)
        self.same_term = _block_diagonal(terms, output_rank, input_rank, self.v.device, self.v.dtype)

    def __call__(self, x: Tensor) -> Tensor:
        xu = torch.bmm(x, self.u_transposed)
        vxu = torch.bmm(self.v, xu).mul_(self.same_term)
        xu.unflatten(2, self.by_term).mul_(self.e_by_term)
        bxu = xu.baddbmm_(self.v_transposed, vxu)
        vxd = torch.bmm(self.v, x)
        vxd.unflatten(1, self.by_term).mul_(self.d_by_term)
        exd = torch.bmm(self.e, self.d).mul_(x)
        return exd.baddbmm_(self.v_transposed, vxd).baddbmm_(bxu, self.u)


@lru_cache(maxsize=256)
def _block_diagonal(blocks: int, height: int, width: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.block_diag(*torch.ones(blocks, height, width, device=device, dtype=dtype))


class Sketch(NamedTuple):
    """Gathers S = Σ NᵀN in one pass, as its product with a fixed basis and its diagonal (Nyström's method)."""

    basis: Tensor
    product: Tensor
    diagonal: Tensor

    @classmethod
    def empty(cls, like: Tensor, earlier: Tensor | None) -> "Sketch":
        """For an N like this one. The nearer a basis is to the leading directions the better, so give earlier rows."""
        basis = _random_rows(like)
        if earlier is not None:
            basis = _unit(earlier).add_(basis, alpha=_NUDGE)
        basis = orthonormal(basis).contiguous()
        return cls(basis, torch.zeros_like(basis), basis.new_zeros(len(like), like.shape[2]))

    def add(self, noise: Tensor) -> None:
        """Follow this with `add_diagonal`. The caller may then square N in place, once for both of its sides."""
        self.product.baddbmm_(torch.bmm(self.basis, noise.mT), noise)

    def add_diagonal(self, column_squares: Tensor) -> None:
        self.diagonal.add_(column_squares)

    def with_trace_one(self) -> Thin:
        """Return S over its trace. A sketch that has seen only zeros, or has overflowed, gives zeros."""
        trace = self.diagonal.sum(dim=1, keepdim=True)
        product = self.product / trace.unsqueeze(2)
        core = torch.bmm(product, self.basis.mT)
        core.diagonal(dim1=1, dim2=2).add_(_JITTER)
        lower = torch.linalg.cholesky_ex(core).L
        rows = finite(torch.linalg.solve_triangular(lower, product, upper=False)).contiguous()
        left_over = finite(self.diagonal / trace - rows.square().sum(dim=1))
        return Thin(rows, left_over.clamp_(min=0))


def merged(matrices: Thin, count: int) -> Thin:
    """Return the sum of each `count` stacked matrices, no thicker than one of them."""
    rows, diagonals = (tensor.unflatten(1, (-1, count)).flatten(0, 1) for tensor in matrices)
    all_rows = rows.flatten(1, 2)
    sketch = Sketch.empty(all_rows, earlier=rows.sum(dim=1))
    sketch.add(all_rows)
    sketch.add_diagonal(all_rows.square().sum(dim=1) + diagonals.sum(dim=1))
    sums = sketch.with_trace_one().scaled(sketch.diagonal.sum(dim=1))
    return Thin(*(tensor.unflatten(0, (len(matrices.rows), -1)) for tensor in sums))


def inverse_root(matrices: Thin, ridge: float, earlier: Shrinkage | None) -> Shrinkage:
    """Return about (M + ridge)^(−1/2) up to a factor, for the mean M of some stacked and weighted matrices.

    `ridge` is a share of the mean eigenvalue.
    """
    rows = matrices.rows.flatten(1, 2)
    trace = rows.square().sum(dim=(1, 2), keepdim=True) + matrices.diagonal.sum(dim=(1, 2), keepdim=True)
    rows = finite(rows / trace.sqrt())
    basis = _random_rows(rows) if earlier is None else earlier.basis
    for _ in range(3):  # of subspace iteration
        basis = orthonormal(torch.baddbmm(basis, torch.bmm(basis, rows.mT), rows, beta=_JITTER))
    eigenvalues = torch.bmm(basis, rows.mT).square().sum(dim=2, keepdim=True)
    rest = (1 - eigenvalues.sum(dim=1, keepdim=True)).clamp(min=0)
    level = (rest + ridge) / rows.shape[2]  # stands for all the other eigenvalues
    remains = (level / (level + eigenvalues)).sqrt()
    return Shrinkage(basis.contiguous(), (basis * (1 - remains)).mT.contiguous())


def finite(tensor: Tensor) -> Tensor:
    return tensor.nan_to_num(0, 0, 0)


def _unit(matrix: Tensor) -> Tensor:
    return finite(matrix / torch.linalg.vector_norm(matrix, dim=(1, 2), keepdim=True))


def _random_rows(like: Tensor) -> Tensor:
    """As wide as `like`. They are the same on every rank, and take none of the user's random numbers."""
    return _random_basis(like.shape[2], like.device, like.dtype).expand(len(like), -1, -1)


@lru_cache(maxsize=256)  # a copy to the device would make each visit wait
def _random_basis(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    rows = torch.randn(min(RANK, size), size, generator=generator, dtype=torch.float32, device="cpu") / size**0.5
    return rows.to(device, dtype)
