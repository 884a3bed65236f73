"""A probe: the gradient variance of a LightningModule, estimated from a few samples of each class."""

import inspect
import math
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from lightning.pytorch import LightningModule
from torch import Tensor

from lightning_ssag.data.compat import overrides
from lightning_ssag.training.module import SSAGModule
from lightning_ssag.training.probe_samples import (
    OWN_FUNCTION,
    BatchReservoir,
    Population,
    indexed_population,
    is_indexed,
    rank_and_world,
)
from lightning_ssag.variance.engine import Measurement, measure
from lightning_ssag.variance.isolation import isolated
from lightning_ssag.variance.moments import Rehearsals

LossAndLabels = Callable[[Any, Any], tuple[Tensor, Any]]

_DEFAULT_SAMPLES = 640  # in all, so that the cost does not grow with the classes until there are 320
_LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class", "class_id")


@dataclass(frozen=True)
class Probe:
    """A measurement, and the data that it stands for."""

    measurement: Measurement
    class_names: list[str]
    class_weights: list[float]  # they sum to 1
    num_samples: float  # N of the whole training set; infinite for a stream

    def uniform_batch_variance(self, total: Tensor, batch_size: int) -> Tensor:
        """The variance of the mean gradient of a uniform batch, drawn without replacement."""
        size = self.num_samples
        return total / batch_size * (1 if size == math.inf else max(size - batch_size, 0) / max(size - 1, 1))


def probe(
    module: LightningModule,
    loader: Any,
    *,
    samples_per_class: int | None = None,
    loss_and_labels: LossAndLabels | None = None,
    datamodule: Any = None,
    seed: int = 0,
) -> Probe:
    """Probe `module` at its present weights on the samples of `loader`, without a Trainer and without changing either.

    `loader` is a `StratifiedLoader` or a DataLoader over a map-style dataset. `datamodule` is asked for its batch
    transfer hooks only. The other arguments are those of `GradientVarianceMonitor`.
    """
    if not is_indexed(loader):
        raise ValueError(f"A {type(loader).__name__} cannot be read by index. Use a map-style dataset.")
    prober = Prober(module, loss_and_labels, datamodule=datamodule)
    return prober.probe(prober.population(loader), samples_per_class, seed=(seed, 0))


class Prober:
    """Gets losses and labels from a module as training would, and leaves no trace."""

    def __init__(
        self,
        module: LightningModule,
        loss_and_labels: LossAndLabels | None,
        *,
        chunk_size: int | None = None,
        datamodule: Any = None,
        precision: Any = None,
    ) -> None:
        if loss_and_labels is None and not isinstance(module, SSAGModule) and not module.automatic_optimization:
            raise ValueError(
                f"{type(module).__name__} steps its optimizer itself, so the monitor has no loss. {OWN_FUNCTION}"
            )
        self._module = module
        self._loss_and_labels = loss_and_labels
        self._chunk_size = chunk_size
        self._datamodule = datamodule
        self._precision = precision
        self._rehearsals: Rehearsals = {}

    def population(self, source: Any) -> Population:
        """The samples of an indexed loader, or of a reservoir of batches that are on the device already."""
        with self._no_logging(), isolated(self._module, self._module.device), torch.no_grad():
            if isinstance(source, BatchReservoir):
                return source.population(self._labels)
            size = self._chunk_size or getattr(source, "batch_size", None) or 32
            if self._loss_and_labels is None:
                population = indexed_population(source, self._labels, True, size)
            else:
                population = indexed_population(source, lambda b: self._labels(self._moved(b)), False, size)
        fetch = population.fetch
        population.fetch = lambda positions: self._moved(fetch(positions))
        return population

    def probe(
        self, population: Population, samples_per_class: int | None, seed: tuple[int, int], sketch: bool = False
    ) -> Probe:
        """Measure on a draw from `population` that depends on `seed` alone. All ranks must call this together."""
        per_class = samples_per_class or min(64, max(2, _DEFAULT_SAMPLES // len(population.members)))
        members, counts = population.draw(per_class, seed)
        rank, world = rank_and_world()
        first = torch.cat(members)[:1]

        def loss_of(positions: Tensor) -> Tensor:
            # The first chunk starts with this sample, and so do the rehearsals that may or may not come before it.
            if positions[0] == first:
                _reseed(self._module.device, (*seed, rank))
            return self._loss(population.fetch(positions))

        with self._no_logging():
            measurement = measure(
                self._module,
                loss_of,
                members,
                weights=population.weights,
                class_sizes=population.class_sizes,
                chunk_size=self._chunk_size,
                keeps_order=population.keeps_order,
                rehearsals=self._rehearsals,
                sketch=sketch,
                counts=counts,
                sum_over_ranks=sum_over_ranks if world > 1 else None,
            )
        total = sum(population.weights)
        weights = [weight / total for weight in population.weights]
        return Probe(measurement, population.classes.names, weights, len(population.classes.ids) * population.scale)

    @contextmanager
    def _no_logging(self) -> Iterator[None]:
        """`self.log` is the one trace that `isolated` does not know of."""
        attributes = vars(self._module)
        own_log = {"log": attributes["log"]} if "log" in attributes else {}
        attributes["log"] = lambda *args, **kwargs: None
        try:
            yield
        finally:
            del attributes["log"]
            attributes.update(own_log)

    def _loss(self, batch: Any) -> Tensor:
        module = self._module
        with self._forward_context():
            if self._loss_and_labels is not None:
                return self._loss_and_labels(module, batch)[0]
            if isinstance(module, SSAGModule):
                return module.loss(batch)
            takes_index = len(inspect.signature(module.training_step).parameters) > 1
            output = module.training_step(batch, 0) if takes_index else module.training_step(batch)
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if not isinstance(loss, Tensor):
            raise ValueError(f"The monitor got no loss from training_step. {OWN_FUNCTION}")
        return loss

    def _labels(self, batch: Any) -> Any:
        if self._loss_and_labels is not None:
            with self._forward_context():
                return self._loss_and_labels(self._module, batch)[1]
        if isinstance(batch, Mapping) and (key := next((key for key in _LABEL_KEYS if key in batch), None)):
            return batch[key]
        if isinstance(batch, list | tuple) and len(batch) > 1:
            return batch[1]
        raise ValueError(f"The monitor found no labels in a batch, which is a {type(batch).__name__}. {OWN_FUNCTION}")

    def _forward_context(self) -> AbstractContextManager[Any]:
        # Float16 gradients underflow without the GradScaler, so those runs are probed in full precision.
        if self._precision is None or getattr(self._precision, "scaler", None) is not None:
            return nullcontext()
        return self._precision.forward_context()

    def _moved(self, batch: Any) -> Any:
        if self._precision is not None:
            batch = self._precision.convert_input(batch)
        batch = self._hook("on_before_batch_transfer")(batch, 0)
        batch = self._hook("transfer_batch_to_device")(batch, self._module.device, 0)
        return self._hook("on_after_batch_transfer")(batch, 0)

    def _hook(self, name: str) -> Callable[..., Any]:
        """As in Lightning, the data module's hook if it overrides it, else the module's."""
        return getattr(self._datamodule if overrides(self._datamodule, name) else self._module, name)


def sum_over_ranks(tensor: Tensor) -> Tensor:
    if rank_and_world()[1] > 1:
        dist.all_reduce(tensor)
    return tensor


def _reseed(device: torch.device, seed: tuple[int, ...]) -> None:
    """Else the probe would see the very dropout masks and augmentations of the update that it is to judge."""
    number = int(np.random.SeedSequence(seed).generate_state(1)[0])
    random.seed(number)
    np.random.seed(number)
    torch.default_generator.manual_seed(number)
    if device.type not in ("cpu", "meta"):
        torch.get_device_module(device).manual_seed(number)
