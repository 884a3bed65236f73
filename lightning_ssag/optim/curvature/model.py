"""The curvature of a whole model, from visit to visit.

All rows stand for the same *reference* weights: those at which the visit under way began. During the visit the table
rests, and the *drift* is what the absent sources would add for the move since then. At its end, the visit's mean
gradient becomes a row, and every row follows the move.
A *lesson* is an update whose gradient noise goes into the visiting source's factors.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_ssag._common.batches import map_parts
from lightning_ssag._common.shards import local
from lightning_ssag._common.tensor_lists import at_least_float32, move_toward, vectors
from lightning_ssag.optim.curvature.grouping import stacks_of
from lightning_ssag.optim.curvature.layer import LayerStack
from lightning_ssag.optim.curvature.preconditioner import Preconditioner
from lightning_ssag.optim.curvature.scale import Scale, total_of
from lightning_ssag.optim.curvature.thin import finite
from lightning_ssag.optim.table.gradient_table import GradientTable
from lightning_ssag.optim.table.rows import Slot

CAUTION = 4.0  # a row counts half where its squared norm is this many times that of its noise
PERIOD = 2  # updates, between two drifts and between two lessons. At 4, either of them costs accuracy.
FIRST_LESSONS = 8  # updates at the start of a visit, of which each is a lesson
TELLING_VISIT = 16  # updates. In fewer, the change of the gradient is mostly the noise that made the move.

SAVED = ("reference", "mean_weights", "mean_gradient", "absent")  # in each parameter's entry, beside its rows


class Curvature:
    """Call `before_update` and `after_update` around each update, and `end_visit` before one from another stratum.

    Attributes:
        updates: Those of the visit under way.
    """

    def __init__(self, table: GradientTable) -> None:
        self.table = table
        self.layers: list[LayerStack] = []
        self.updates = 0
        self.scale = Scale.unknown()
        self.preconditioner = Preconditioner([])
        self._layer_of: dict[Tensor, LayerStack] = {}
        self._noise: dict[Tensor, Tensor] = {}

    # What the rule works with

    @property
    def blend(self) -> float:
        """The share of the update at hand in the visit's means. The t-th weighs t, so the first ones fade."""
        return 2 / (self.updates + 1)

    def slot(self, param: Tensor) -> Slot:
        """In place of the table's: the visit's mean gradient, and Σ w_j·G_j(W) over the absent sources.

        That sum leaves the row out, so the slot's own `write` and `add` do not suit it.
        """
        entry = self.table.entries[param]
        return Slot(local(entry["mean_gradient"]), local(entry["absent"]))

    def kept_for(self, param: Tensor, with_momentum: bool = False) -> dict[str, Tensor]:
        """Where it `needs_noise`, the rule leaves φ less the mean so far in `noise`."""
        entry = self.table.entries[param]
        if param not in self._noise:
            self._noise[param] = torch.zeros_like(local(entry["absent"]))
        kept = {"noise": self._noise[param]}
        if with_momentum:
            if "momentum" not in entry:
                entry["momentum"] = torch.zeros_like(entry["absent"])
            kept["momentum"] = local(entry["momentum"])
        return kept

    def needs_noise(self, param: Tensor) -> bool:
        """Whether `after_update` will read this parameter's. The first update is no lesson, since it has no mean."""
        early = min(self.updates, FIRST_LESSONS)
        late, wait = divmod(self.updates - early, PERIOD)
        earlier_lessons = early - 2 + late
        return self.updates == 1 or (not wait and earlier_lessons % self._one_in(param) == 0)

    def _one_in(self, param: Tensor) -> int:
        return self._layer_of[param].one_in if param in self._layer_of else 1

    # An update

    def before_update(self, stratum: int, params: Sequence[Tensor]) -> None:
        self.updates += 1
        newcomers = self._take_in([param for param in params if self.table.holds(param)])
        everything = self._params()
        for mean, weights in vectors(self._saved(everything, "mean_weights"), _weights(everything)):
            move_toward(mean, weights, self.blend)
        moves = self.updates - 1
        self._start_from_rows(stratum, newcomers if moves else everything)
        if moves and moves % PERIOD == 0:
            self._ask_the_absent(stratum, [each for each in everything if moves % (PERIOD * self._one_in(each)) == 0])

    def _take_in(self, params: list[Tensor]) -> list[Tensor]:
        """A parameter may get its rows at any time. Return those that are new."""
        newcomers = [param for param in params if "absent" not in self.table.entries[param]]
        for param in newcomers:
            weights = param.detach().to(at_least_float32(param.dtype))
            self.table.entries[param].update({name: weights.clone() for name in SAVED})
        self._add_layers(stacks_of(newcomers))
        return newcomers

    def _add_layers(self, layers: list[LayerStack]) -> None:
        for layer in layers:
            self.layers.append(layer)
            self._layer_of.update(dict.fromkeys(layer.params, layer))

    def _start_from_rows(self, stratum: int, params: list[Tensor]) -> None:
        rows = [self.table.slot(param, stratum).row for param in params]
        for mean, row in vectors(self._saved(params, "mean_gradient"), rows):
            mean.copy_(row)
        self._sum_absent_rows(stratum, params)

    def _sum_absent_rows(self, stratum: int, params: list[Tensor]) -> None:
        slots = [self.table.slot(param, stratum) for param in params]
        columns = self._saved(params, "absent"), [slot.row for slot in slots], [slot.total for slot in slots]
        for absent, row, total in vectors(*columns):
            absent.copy_(row).mul_(-self.table.shares[stratum]).add_(total)

    def _ask_the_absent(self, stratum: int, params: list[Tensor]) -> None:
        self._sum_absent_rows(stratum, params)  # again, since a source may have run dry
        shares = {other: share for other, share in self._shares().items() if other != stratum}
        for layer in dict.fromkeys(self._layer_of[param] for param in params if param in self._layer_of):
            if layer.sources.keys() & shares.keys():
                drift = layer.drift(shares, self._move_since(layer, "reference"))
                torch._foreach_add_(self._saved(layer.params, "absent"), layer.shares(drift))

    def after_update(self, stratum: int, params: Sequence[Tensor]) -> None:
        for frozen in self._noise.keys() - set(params):
            self._noise[frozen].zero_()
        if self.updates == 1:
            self._greet(stratum)
            return
        for layer in self.layers:
            if self.needs_noise(layer.params[0]):
                layer.learn(stratum, self._noise_of(layer))

    def _greet(self, stratum: int) -> None:
        """At a visit's first update, the noise φ − G_j is the error of what the row said."""
        layers = self._layers_that_know(stratum)
        self.scale = self.scale.fitted([layer.evidence_of_return(stratum, self._noise_of(layer)) for layer in layers])
        if not layers:
            for layer in self.layers:
                layer.keep_first_gradient(self._matrix(layer, "mean_gradient"))

    def _noise_of(self, layer: LayerStack) -> Tensor:
        return layer.matrix([self.kept_for(param)["noise"] for param in layer.params])

    # The end of a visit

    def end_visit(self, stratum: int) -> None:
        """Make the visit's mean gradient the row of `stratum`, and bring all rows to the weights of now."""
        shares = self._shares()
        for layer in self.layers:
            layer.end_visit(stratum)
        if self._layers_that_know(stratum):
            self._curve_mean_gradient(stratum)
        everything = self._params()
        self._write_row(stratum, everything)
        self._bring_rows_along([other for other in shares if other != stratum])
        for layer in self.layers:
            layer.first_gradient = None
            layer.sources = {each: source for each, source in layer.sources.items() if each in shares}
            layer.pool(shares)
        self.preconditioner = Preconditioner(self.layers)
        for reference, weights in vectors(self._saved(everything, "reference"), _weights(everything)):
            reference.copy_(weights)
        self.updates = 0

    def _curve_mean_gradient(self, stratum: int) -> None:
        """Turn it into γ_j·g_j + s·H_j·(W − W_j)."""
        layers = self._layers_that_know(stratum)
        variance = total_of([layer.sources[stratum].variance.sum() for layer in layers])
        for layer in layers:
            layer.set_part(stratum, variance)
        self._hear_newcomer(stratum)

        # The row's noise would act at every update until the source is back, so a noisy row counts less.
        noise = CAUTION * variance * 4 / (3 * self.updates)  # of a mean in which the t-th weighs t
        squared_norm = total_of([self._matrix(layer, "mean_gradient").square().sum() for layer in layers])
        trust = 1 - finite(noise / (squared_norm + noise))
        for layer in self.layers:
            means = self._saved(layer.params, "mean_gradient")
            torch._foreach_mul_(means, trust.to(means[0]))
            if stratum in layer.sources:
                layer.leave(stratum, self.scale.value)
                torch._foreach_add_(means, layer.shares(layer.follow(stratum, self._move_since(layer, "mean_weights"))))

    def _hear_newcomer(self, stratum: int) -> None:
        """A source that has not come back yet shows how its gradient has moved within its first visit."""
        found = []
        for layer in self._layers_that_know(stratum):
            if layer.first_gradient is not None and self.updates >= TELLING_VISIT:
                move = self._matrix(layer, "mean_weights") - self._matrix(layer, "reference")
                found.append(layer.evidence_of_first_visit(stratum, move, self._matrix(layer, "mean_gradient")))
        self.scale = self.scale.fitted(found)

    def _write_row(self, stratum: int, params: list[Tensor]) -> None:
        self.table.take_out(stratum)
        for param, mean in zip(params, self._saved(params, "mean_gradient"), strict=True):
            self.table.slot(param, stratum).write(mean, self.table.shares[stratum])

    def _bring_rows_along(self, strata: list[int]) -> None:
        """G_j = G_j + s·H_j·(W − the reference)."""
        moves = {layer: self._shares_of_move(layer, "reference") for layer in self.layers}
        for stratum in filter(self._layers_that_know, strata):
            self.table.take_out(stratum)
            for layer in self._layers_that_know(stratum):
                change = layer.follow(stratum, layer.matrix(moves[layer]))
                for param, share in zip(layer.params, layer.shares(change), strict=True):
                    self.table.slot(param, stratum).add(share, 1.0, self.table.shares[stratum])

    # What all of those read

    def _params(self) -> list[Tensor]:
        return [param for param in self.table.rows if "absent" in self.table.entries[param]]

    def _layers_that_know(self, stratum: int) -> list[LayerStack]:
        return [layer for layer in self.layers if stratum in layer.sources]

    def _shares(self) -> dict[int, float]:
        """The weight of each stratum whose row is in use."""
        return {stratum: self.table.shares[stratum] for stratum in self.table.strata_in_use()}

    def _saved(self, params: Sequence[Tensor], name: str) -> list[Tensor]:
        return [local(self.table.entries[param][name]) for param in params]

    def _matrix(self, layer: LayerStack, name: str) -> Tensor:
        return layer.matrix(self._saved(layer.params, name))

    def _move_since(self, layer: LayerStack, name: str) -> Tensor:
        return layer.matrix(self._shares_of_move(layer, name))

    def _shares_of_move(self, layer: LayerStack, name: str) -> Sequence[Tensor]:
        return torch._foreach_sub(_weights(layer.params), self._saved(layer.params, name))

    # Saving, loading and dropping it

    def state_dict(self, params: Sequence[Tensor]) -> dict[str, Any]:
        """`params` are all of the optimizer's, by whose places it names each layer's."""
        place_of = {param: place for place, param in enumerate(params)}
        layers = [
            {"columns": [[place_of[param] for param in column] for column in layer.columns], **layer.state_dict()}
            for layer in self.layers
        ]
        return {"updates": self.updates, "scale": list(self.scale), "layers": layers}

    def load_state_dict(self, state: dict[str, Any], params: Sequence[Tensor]) -> None:
        """Load a copy into one that is new, with each layer on its parameters' device."""
        self.updates = state["updates"]
        self.scale = Scale(*_placed_like(params[0], state["scale"]))
        for saved in state["layers"]:
            layer = LayerStack([[params[place] for place in column] for column in saved["columns"]])
            layer.load_state_dict(_placed_like(layer.params[0], saved))
            self._add_layers([layer])
        self.preconditioner = Preconditioner(self.layers)

    def drop(self) -> None:
        """Take its tensors out of the table's entries. The rows stay."""
        for entry in self.table.entries.values():
            for name in (*SAVED, "momentum"):
                entry.pop(name, None)


def _weights(params: Sequence[Tensor]) -> list[Tensor]:
    return [local(param) for param in params]


def _placed_like(param: Tensor, state: Any) -> Any:
    dtype = at_least_float32(param.dtype).to_real()
    return map_parts(state, torch.is_tensor, lambda tensor: tensor.to(param.device, dtype, copy=True))
