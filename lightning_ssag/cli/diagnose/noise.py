"""From a probe's variances to the noise that each kind of batch would have."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Reading:
    """One probe. The arrays have an entry for each class."""

    update: int
    between: float
    class_within: np.ndarray
    weights: np.ndarray
    sizes: np.ndarray  # infinite for a stream

    @property
    def within(self) -> float:
        return float(self.weights @ self.class_within)

    @property
    def between_share(self) -> float:
        total = self.between + self.within
        return self.between / total if total > 0 else 0.0


@dataclass(frozen=True)
class Noise:
    """The variance that an update adds to the sum of the directions, and so to the weights.

    Attributes:
        mixed: A uniform batch.
        stratified: A batch with every class in proportion; None if it is too small to hold them all.
        one_class: A batch from a class that is drawn by its weight, with no table. A run repeats the class's error.
        table: A batch from each class in turn, with a table whose rows are up to date.
    """

    mixed: float
    stratified: float | None
    one_class: float
    table: float


def batch_noise(reading: Reading, batch_size: int, run_length: int = 1) -> Noise:
    weights, sizes, within = reading.weights, reading.sizes, reading.class_within
    of_batch = within * _mean_factor(batch_size, sizes)
    stratified = float(weights**2 @ (within * _mean_factor(batch_size * weights, sizes)))
    return Noise(
        mixed=float((reading.between + reading.within) * _mean_factor(batch_size, sizes.sum())),
        stratified=stratified if batch_size >= len(weights) else None,
        one_class=run_length * reading.between + float(weights @ of_batch),
        table=len(weights) * float(weights**2 @ of_batch),
    )


def _mean_factor(drawn: np.ndarray | float, sizes: np.ndarray) -> np.ndarray:
    """A sample's variance times this is that of the mean of `drawn` out of `sizes`, without replacement."""
    return np.maximum(1 - (drawn - 1) / np.maximum(sizes - 1, 1), 0) / drawn
