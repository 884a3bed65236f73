"""Splits gradient variance between and within classes, one class at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_ssag.variance.isolation import isolated
from lightning_ssag.variance.moments import LossOf, MomentReader, Moments, Rehearsals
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
        return _squared_norms(self.gradient).sum() - self.gradient_error.sum()


def measure(
    module: nn.Module,
    loss_of: LossOf,
    members: Sequence[Tensor],
    *,
    weights: Sequence[float] | None = None,
    class_sizes: Sequence[float] | None = None,
    chunk_size: int | None = None,
    keeps_order: bool = True,
    rehearsals: Rehearsals | None = None,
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
        chunk_size: The most samples in one forward pass. By default it follows from the size of the activations.
        keeps_order: Whether a batch has its samples in the order asked for. If not, no chunk mixes classes.
        rehearsals: Pass the same dict, empty at first, to each measurement of one model, to save a forward pass.
        sketch: Whether to fill `Measurement.sketches`.
        counts: With several ranks, each class's number of samples on all of them; `members` are this rank's.
        sum_over_ranks: With several ranks, sums a tensor over them.
    """
    named = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
    if not named:
        raise ValueError("The network has no parameter that requires a gradient, so there is no variance to split.")
    if chunk_size is not None and chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, got {chunk_size}.")
    parameters = list(named.values())
    counts = [len(indices) for indices in members] if counts is None else counts
    class_sizes = counts if class_sizes is None else class_sizes
    weights = class_sizes if weights is None else weights
    total_weight = sum(weights)
    shares = [weight / total_weight for weight in weights]

    sketcher = Sketcher() if sketch else None
    gradient: list[Tensor] = []
    sum_norms, squares, sketches = [], [], []
    with isolated(module, parameters[0].device):
        reader = MomentReader(module, loss_of, chunk_size, keeps_order, {} if rehearsals is None else rehearsals)
        for moments, count, share in zip(reader.read(members), counts, shares, strict=True):
            if sum_over_ranks is not None:
                moments = _summed(moments, sum_over_ranks)
            if gradient:
                torch._foreach_add_(gradient, moments.gradient, alpha=share / count)
            else:
                gradient = [part * (share / count) for part in moments.gradient]
            sum_norms.append(_squared_norms(moments.gradient))
            squares.append(moments.squares)
            if sketcher is not None:
                sketches.append(sketcher(moments.gradient) / count)

    # From here on, a row for each class and a column for each parameter.
    w, m, size = torch.tensor([shares, counts, class_sizes], dtype=reader.dtype).to(gradient[0].device).unsqueeze(2)
    squared = torch.stack(sum_norms) / m**2  # ‖ḡ_j‖² of the samples at hand
    variance = (torch.stack(squares) - m * squared).clamp(min=0) * (m > 1) / (m - 1).clamp(min=1)  # S_j²
    within = variance * (1 - 1 / size)
    error = variance * (1 / m - 1 / size)  # the variance of a mean of m out of N_j
    spread = ((w * squared).sum(0) - _squared_norms(gradient)).clamp(min=0) * (len(shares) > 1)
    return Measurement(
        names=list(named),
        parameters=list(parameters),
        between=spread - (w * (1 - w) * error).sum(0),
        within=(w * within).sum(0),
        class_within=within.sum(1),
        class_squared=(squared - error).sum(1),
        gradient=gradient,
        gradient_error=(w**2 * error).sum(0),
        sketches=torch.stack(sketches) if sketch else None,
        obstacle=reader.obstacle,
    )


def _squared_norms(parts: list[Tensor]) -> Tensor:
    return torch.stack([squared_norm(part) for part in parts])


def _summed(moments: Moments, sum_over_ranks: Callable[[Tensor], Tensor]) -> Moments:
    parts = [*moments.gradient, moments.squares]
    *gradient, squares = sum_over_ranks(torch.cat(parts)).split([len(part) for part in parts])
    return Moments(gradient, squares)
