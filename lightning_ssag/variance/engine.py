"""Splits gradient variance between and within classes, one class at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_ssag.variance.isolation import isolated
from lightning_ssag.variance.moments import LossOf, MomentReader, Moments
from lightning_ssag.variance.sketch import Sketcher
from lightning_ssag.variance.uses import squared_norm


@dataclass(frozen=True)
class VarianceSplit:
    """The variance of the samples' gradients, summed over all parameters, as 0-dim tensors on the model's device.

    Attributes:
        between: Σ w_j ‖ḡ_j − ḡ‖², the part that a gradient table can remove.
        within: Σ w_j mean ‖g_i − ḡ_j‖², the part that it cannot.
    """

    between: Tensor
    within: Tensor

    @property
    def total(self) -> Tensor:
        """`between + within`."""
        return self.between + self.within

    @property
    def between_share(self) -> Tensor:
        """`between / total`, from 0 to 1; 0 if there is no variance."""
        return torch.where(self.total == 0, 0, self.between / self.total).clamp(0, 1)


@dataclass(frozen=True)
class Measurement:
    """What one pass over samples of C classes found, for a module with K trainable parameter tensors.

    Where the samples are a draw from their classes, the variances are unbiased estimates: `between` and
    `gradient_squared` can then fall below zero.
    """

    names: list[str]  # K
    parameters: list[Tensor]  # K
    between: Tensor  # K
    within: Tensor  # K
    class_within: Tensor  # C: mean ‖g_i − ḡ_j‖²
    class_squared: Tensor  # C: ‖ḡ_j‖²
    gradient: list[Tensor]  # K flat tensors: ḡ
    gradient_error: Tensor  # K: the expected squared distance of `gradient` from the whole data's gradient
    sketches: Tensor | None  # C short vectors with about the inner products of the ḡ_j
    obstacle: str | None  # why samples had to go one by one, if they did

    @property
    def split(self) -> VarianceSplit:
        return VarianceSplit(self.between.sum(), self.within.sum())

    @property
    def gradient_squared(self) -> Tensor:
        """‖ḡ‖² of the whole data."""
        return torch.stack([squared_norm(part) for part in self.gradient]).sum() - self.gradient_error.sum()


def measure(
    module: nn.Module,
    loss_of: LossOf,
    members: Sequence[Tensor],
    *,
    weights: Sequence[float] | None = None,
    class_sizes: Sequence[float] | None = None,
    chunk_size: int = 64,
    sketch: bool = False,
    counts: Sequence[int] | None = None,
    sum_over_ranks: Callable[[Tensor], Tensor] | None = None,
) -> Measurement:
    """Measure the gradients of `module` on some samples of each class. Reads no value back from the device.

    Args:
        module: Owns the parameters; those that require a gradient count. It is left as it was.
        loss_of: From a CPU tensor of sample indices, which may repeat, to the mean loss of those samples.
        members: For each class, the indices of its samples.
        weights: Each class's weight. By default in proportion to `class_sizes`.
        class_sizes: If `members` were drawn without replacement, at least two where there are two, the sizes of the
            classes that they were drawn from (`math.inf` for a stream). By default they are the whole classes.
        chunk_size: The most samples in one forward pass.
        sketch: Whether to fill `Measurement.sketches`.
        counts: With several ranks, each class's number of samples on all of them; `members` are this rank's.
        sum_over_ranks: With several ranks, sums a tensor over them.
    """
    named = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    if not named:
        raise ValueError("The network has no parameter that requires a gradient, so there is no variance to split.")
    if chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, got {chunk_size}.")
    parameters = list(named.values())
    counts = [len(indices) for indices in members] if counts is None else counts
    class_sizes = counts if class_sizes is None else class_sizes
    weights = class_sizes if weights is None else weights
    total_weight = sum(weights)

    spread = _RunningSpread()
    sketcher = Sketcher() if sketch else None
    class_within, class_squared, sketches = [], [], []
    with isolated(module, parameters[0].device):
        reader = MomentReader(parameters, loss_of, members, chunk_size)
        within, overstated, gradient_error = parameters[0].new_zeros(3, len(parameters), dtype=reader.dtype)
        for indices, count, size, weight in zip(members, counts, class_sizes, weights, strict=True):
            moments = reader.read(indices, out_of=count)
            if sum_over_ranks is not None:
                moments = _summed(moments, sum_over_ranks)
            squared = torch.stack([squared_norm(part) for part in moments.gradient])
            # The sample variance S², with m − 1 below the line; the class's own variance is S²·(1 − 1/N_j).
            variance = (moments.squares - squared).clamp_(min=0) * (count / (count - 1) if count > 1 else 0)
            error_factor = 1 / count - 1 / size  # the variance of the mean of m out of N_j, over S²
            share = weight / total_weight
            within.add_(variance, alpha=share * (1 - 1 / size))
            overstated.add_(variance, alpha=share * (1 - share) * error_factor)
            gradient_error.add_(variance, alpha=share**2 * error_factor)
            class_variance = variance.sum()
            class_within.append(class_variance * (1 - 1 / size))
            class_squared.append(squared.sum().sub_(class_variance, alpha=error_factor))
            if sketcher is not None:
                sketches.append(sketcher(moments.gradient))
            spread.add(moments.gradient, share)
    return Measurement(
        names=list(named),
        parameters=list(parameters),
        between=spread.squares - overstated,
        within=within,
        class_within=torch.stack(class_within),
        class_squared=torch.stack(class_squared),
        gradient=spread.mean,
        gradient_error=gradient_error,
        sketches=torch.stack(sketches) if sketch else None,
        obstacle=reader.obstacle,
    )


class _RunningSpread:
    """The weighted mean of vectors and Σ w‖v − mean‖², by Welford's updates, which do not cancel."""

    mean: list[Tensor]
    squares: Tensor

    def __init__(self) -> None:
        self.weight = 0.0

    def add(self, vector: list[Tensor], weight: float) -> None:
        before, self.weight = self.weight, self.weight + weight
        if before == 0:
            self.mean = [part.clone() for part in vector]
            self.squares = vector[0].new_zeros(len(vector))
            return
        distances = []
        for mean, part in zip(self.mean, vector, strict=True):
            difference = part - mean
            distances.append(squared_norm(difference))
            mean.add_(difference, alpha=weight / self.weight)
        self.squares.add_(torch.stack(distances), alpha=weight * before / self.weight)


def _summed(moments: Moments, sum_over_ranks: Callable[[Tensor], Tensor]) -> Moments:
    parts = [*moments.gradient, moments.squares]
    *gradient, squares = sum_over_ranks(torch.cat(parts)).split([len(part) for part in parts])
    return Moments(gradient, squares)
