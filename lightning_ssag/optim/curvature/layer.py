"""The layers' curvature for each source: H_j·X = B_j·X·A_j, for a matrix X of outputs × inputs."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssag._common.shards import is_sharded, join, share_of
from lightning_ssag.optim.curvature.thin import RANK, Sketch, SumOfProducts, Thin, finite, inverse_root, merged, stacked
from lightning_ssag.optim.step.whitening import Shrinkage, matrix_shape

FLOOR = 0.05  # of B_j's mean eigenvalue, for outputs that the source has hardly used
INPUT_RIDGE = 0.1  # of the mean eigenvalue, in the preconditioner
OUTPUT_RIDGE = 0.5
MOST_TERMS = 9  # of the drift, with one for each absent source
SHARED_TERMS = 4  # more sources than that share so many, so that an update's cost has a bound
LARGE = 1 << 19  # weights. In a layer of as many, the drift and the lessons would take half of an update's time.
SKIPPING = 4  # it takes one of them in so many, and as many sources share a term. On small layers that costs accuracy.
SPARSEST = 37  # the scale is fitted on one of a layer's entries in so many,
SAMPLE = 4096  # or on more, to have at least this many. A thousand cost accuracy.
_FEWEST_LESSONS = 4  # a visit with fewer leaves a source's factors as they were


class Source(NamedTuple):
    """What each layer keeps of a source, beside its row.

    Attributes:
        inputs: A_j, with trace 1.
        outputs: B_j, with trace 1 and the floor.
        variance: The expected ‖φ − mean φ‖² of one batch.
        part: The layer's part of the whole model's variance. H_j is this times the product of the factors.
        scale: s, as it was when the source left. If it changed meanwhile, a move out and back would not cancel.
        trail: A sample of the move W − W_j, and of H_j times that move, in bfloat16.
    """

    inputs: Thin
    outputs: Thin
    variance: Tensor
    part: Tensor
    scale: Tensor
    trail: Tensor


class LayerStack:
    """Layers of one shape, which share each operation. They are whole, and the same on every rank.

    A layer is a weight tensor as a matrix, with its bias as one more column.

    Args:
        columns: The weight tensors, and then their biases if they have any.
    """

    def __init__(self, columns: Sequence[Sequence[Tensor]]) -> None:
        self.columns = [list(column) for column in columns]
        self.params = [param for column in columns for param in column]
        self.count = len(columns[0])
        self.outputs = matrix_shape(self.params[0])[0]
        self.widths = [column[0].numel() // self.outputs for column in columns]
        self.is_large = self.params[0].numel() >= LARGE
        self.one_in = SKIPPING if self.is_large else 1
        self.stride = _stride(self.outputs, sum(self.widths))
        self.sample_size = math.ceil(self.outputs * sum(self.widths) / self.stride)
        self.sources: dict[int, Source] = {}  # the last to have been visited comes last
        self.sketches: list[Sketch] = []  # of the inputs and of the outputs, for the visit under way
        self.lessons = 0  # in those
        self.first_gradient: Tensor | None = None  # a sample of it, in a source's first visit
        self.roots: list[Shrinkage] = []  # over all sources: of the inputs and, unless it is large, of the outputs
        self._absent: tuple[Mapping[int, float], SumOfProducts] | None = None

    # Between the matrices and the parameters

    def matrix(self, shares: Sequence[Tensor]) -> Tensor:
        """Join this rank's share of a tensor for each parameter. All ranks must call this together."""
        wholes = [_whole(share, param) for share, param in zip(shares, self.params, strict=True)]
        if self.count > 1:
            wholes = [torch.stack(wholes[first : first + self.count]) for first in range(0, len(wholes), self.count)]
        parts = [whole.reshape(self.count, self.outputs, -1) for whole in wholes]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, dim=2)

    def shares(self, matrix: Tensor) -> list[Tensor]:
        """The inverse of `matrix`."""
        wholes: list[Tensor] = []
        parts = matrix.split(self.widths, dim=2) if len(self.widths) > 1 else [matrix]
        for part, column in zip(parts, self.columns, strict=True):
            wholes += part.reshape(self.count, *column[0].shape).unbind()
        return [share_of(whole, param) for whole, param in zip(wholes, self.params, strict=True)]

    # Learning

    def learn(self, stratum: int, noise: Tensor) -> None:
        """Take in, and use up, by how much a batch's gradient has differed from the mean of those before it."""
        if not self.sketches:
            self._start_sketches(stratum, noise)
        inputs, outputs = self.sketches
        inputs.add(noise)
        outputs.add(noise.mT)
        squares = noise.square_()
        inputs.add_diagonal(squares.sum(dim=1))
        outputs.add_diagonal(squares.sum(dim=2))
        self.lessons += 1

    def _start_sketches(self, stratum: int, like: Tensor) -> None:
        latest = next(reversed(self.sources.values()), None)
        earlier = self.sources.get(stratum, latest)
        self.sketches = [
            Sketch.empty(like, earlier and earlier.inputs.rows),
            Sketch.empty(like.mT, earlier and earlier.outputs.rows),
        ]

    def end_visit(self, stratum: int) -> None:
        """Keep what the visit has shown. A first visit of one update shows no curvature."""
        earlier = self.sources.pop(stratum, None)
        if earlier is not None and self.lessons < _FEWEST_LESSONS:
            self.sources[stratum] = earlier
        elif self.lessons:
            inputs, outputs = (sketch.with_trace_one() for sketch in self.sketches)
            outputs.diagonal.add_(FLOOR / self.outputs)
            variance = finite(self.sketches[0].diagonal.sum(dim=1) / self.lessons)
            unknown = variance.new_zeros(())  # until `set_part` and `leave`
            self.sources[stratum] = Source(inputs, outputs, variance, unknown, unknown, unknown)
        self.sketches = []
        self.lessons = 0
        self._absent = None

    def set_part(self, stratum: int, total_variance: Tensor) -> None:
        """Make H_j, over all layers, a matrix whose trace is about 1."""
        source = self.sources[stratum]
        self.sources[stratum] = source._replace(part=finite(source.variance / total_variance.to(source.variance)))

    def leave(self, stratum: int, scale: Tensor) -> None:
        """Fix the source's scale until it is back, and start its trail."""
        source = self.sources[stratum]
        trail = source.part.new_zeros(2, self.count, self.sample_size, dtype=torch.bfloat16)
        self.sources[stratum] = source._replace(scale=scale.to(source.part), trail=trail)

    # The evidence for the scale: how a slope has risen over the length of a move, in truth and by H_j alone

    def evidence_of_return(self, stratum: int, error: Tensor) -> Tensor:
        """`error` is that of what the row said."""
        source = self.sources[stratum]
        move, modelled = source.trail.to(error.dtype)
        return self._rises(move, self._sample(error) + source.scale * modelled, modelled)

    def keep_first_gradient(self, gradient: Tensor) -> None:
        self.first_gradient = self._sample(gradient).clone()

    def evidence_of_first_visit(self, stratum: int, move: Tensor, gradient: Tensor) -> Tensor:
        """`gradient` is that after this move from the visit's first weights."""
        assert self.first_gradient is not None
        modelled = self._sample(_bend(self.sources[stratum], move))
        return self._rises(self._sample(move), self._sample(gradient) - self.first_gradient, modelled)

    def _rises(self, move: Tensor, real: Tensor, modelled: Tensor) -> Tensor:
        return torch.stack([real, modelled]).mul_(move).sum(dim=(1, 2)) * self.stride

    def _sample(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(1)[:, :: self.stride]

    # What the sources would say

    def follow(self, stratum: int, move: Tensor) -> Tensor:
        """Return s·H_j·move, by which the source's row must change, and add the move to its trail."""
        source = self.sources[stratum]
        change = _bend(source, move)
        source.trail.add_(torch.stack([self._sample(move), self._sample(change)]))
        return change.mul_(source.scale).nan_to_num_(0, 0, 0)

    def drift(self, shares: Mapping[int, float], move: Tensor) -> Tensor:
        """Return Σ w_j·s·H_j·move over the sources in `shares`, of which it must know one."""
        if self._absent is None or self._absent[0] != shares:
            self._absent = shares, SumOfProducts(*_terms(*self._with_shares(shares), self.one_in))
        return self._absent[1](move)

    def _with_shares(self, shares: Mapping[int, float]) -> tuple[list[Source], list[float]]:
        known = [stratum for stratum in shares if stratum in self.sources]
        return [self.sources[stratum] for stratum in known], [shares[stratum] for stratum in known]

    # The step

    def pool(self, shares: Mapping[int, float]) -> None:
        """Make the preconditioner from the mean of the sources' factors."""
        sources, weights = self._with_shares(shares)
        if not sources:
            return
        ones = [torch.ones_like(sources[0].part)] * len(sources)
        inputs = stacked([source.inputs for source in sources]).scaled(_weighted(ones, weights))
        without_bias = Thin(inputs.rows[..., : self.widths[0]], inputs.diagonal[..., : self.widths[0]])
        earlier: Sequence[Shrinkage | None] = self.roots or [None, None]
        self.roots = [inverse_root(without_bias, INPUT_RIDGE, earlier[0])]
        if not self.is_large:
            parts = _weighted([source.part for source in sources], weights)
            outputs = stacked([source.outputs for source in sources]).scaled(parts)
            self.roots.append(inverse_root(outputs, OUTPUT_RIDGE, earlier[1]))

    # Its size, and saving and loading

    def numbers(self, num_sources: int) -> int:
        """Return about how many it keeps, with two of 16 bits counted as one."""
        factors = sum(side * (min(RANK, side) + 1) for side in (self.outputs, sum(self.widths)))
        terms = min(num_sources - 1, MOST_TERMS)
        shared = (6 + terms) * factors  # two each for the visit's sketch, the preconditioner and the whitening
        return self.count * (num_sources * (factors + self.sample_size) + shared)

    def state_dict(self) -> dict[str, Any]:
        """In plain lists, which load with `weights_only=True`."""
        return {
            "sources": [[stratum, list(a), list(b), *rest] for stratum, (a, b, *rest) in self.sources.items()],
            "sketches": [list(sketch) for sketch in self.sketches],
            "lessons": self.lessons,
            "first_gradient": self.first_gradient,
            "roots": [list(root) for root in self.roots],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sources = {
            stratum: Source(Thin(*a), Thin(*b), variance, part, scale, trail.to(torch.bfloat16))
            for stratum, a, b, variance, part, scale, trail in state["sources"]
        }
        self.sketches = [Sketch(*tensors) for tensors in state["sketches"]]
        self.lessons = state["lessons"]
        self.first_gradient = state["first_gradient"]
        self.roots = [Shrinkage(*tensors) for tensors in state["roots"]]
        self._absent = None


def _stride(height: int, width: int) -> int:
    """One that shared a factor with the width would meet the same few columns in every row."""
    least = min(max(1, height * width // SAMPLE), SPARSEST)
    return next(stride for stride in itertools.count(least) if math.gcd(stride, width) == 1)


def _bend(source: Source, move: Tensor) -> Tensor:
    """Return H_j·move."""
    return SumOfProducts(stacked([source.outputs.scaled(source.part)]), stacked([source.inputs]))(move)


def _weighted(columns: list[Tensor], weights: list[float]) -> Tensor:
    return torch.stack(torch._foreach_mul(columns, weights), dim=1)


def _terms(sources: list[Source], shares: list[float], fewest_in_a_term: int) -> tuple[Thin, Thin]:
    """Return stacked B and A, such that Σ B·X·A is Σ w_j·s·H_j·X: exactly, where each source has a term.

    Sources that share a term get (Σ √c_j·B_j)·X·(Σ √c_j·A_j) for Σ c_j·B_j·X·A_j, which is at least as stiff in every
    direction, but for what the thin form cuts off. For k sources that are alike it is k times too stiff. The product of
    their means is nearer, but too soft where they differ, and the weights then overshoot.
    """
    in_a_term = 1 if len(sources) <= MOST_TERMS else math.ceil(len(sources) / SHARED_TERMS)
    in_a_term = min(max(in_a_term, fewest_in_a_term), len(sources))
    padding = -len(sources) % in_a_term
    sources = sources + sources[:1] * padding
    roots = _weighted([source.part * source.scale for source in sources], shares + [0.0] * padding).sqrt_()
    outputs = stacked([source.outputs for source in sources]).scaled(roots)
    inputs = stacked([source.inputs for source in sources]).scaled(roots)
    if in_a_term == 1:
        return outputs, inputs
    return merged(outputs, in_a_term), merged(inputs, in_a_term)


def _whole(share: Tensor, param: Tensor) -> Tensor:
    if not is_sharded(param):
        return share
    return join(share.contiguous(), param).full_tensor()  # type: ignore[attr-defined]
