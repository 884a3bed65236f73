"""`TableOptimizer`, the base of every rule that keeps a gradient table. Its docstring says how to add a rule."""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from lightning_ssag._common.formats import check_format
from lightning_ssag._common.shards import is_sharded, local
from lightning_ssag._common.tensor_lists import Vector, at_least_float32, runs_in_lists
from lightning_ssag.optim.needs import Needs
from lightning_ssag.optim.step.base import (
    DirectionOptimizer,
    Prox,
    StepSettings,
    follow,
    parameters_of,
    restore,
    run_closure,
    with_the_rest,
)
from lightning_ssag.optim.step.fused import Fused
from lightning_ssag.optim.step.guard import Guard
from lightning_ssag.optim.step.passes import InLists, tensor_by_tensor
from lightning_ssag.optim.step.plan import ActiveParameters, Gradients, Kept, UpdatePlan
from lightning_ssag.optim.step.reach import MASK_NAMES, FrozenParameters
from lightning_ssag.optim.table.gradient_table import GradientTable, Shares, as_shares, is_of_rows
from lightning_ssag.optim.table.rows import Slot


class TableOptimizer(DirectionOptimizer):
    """Keeps a row G_j for each stratum j, and their weighted sum. A subclass says how an update uses them.

    To add a rule, subclass this in a file of its own and write `_direction`. Then name it in `methods.py`, which
    also puts it through `tests/optim/test_contract.py`. The new rule has all of `SSAG`'s arguments, and is saved,
    sharded and compiled as the others are.

    Example:
        This rule moves a row half way to the batch's gradient, and follows the sum of the rows.

        >>> class HalfWay(TableOptimizer):
        ...     def _direction(self, gradient, slot, kept, plan):
        ...         change = slot.change_to(gradient)  # φ − G_j
        ...         return slot.add(change, 0.5, plan.weight)  # G_j = G_j + change/2, and return Σ w_j G_j
        >>> w = torch.zeros(1, requires_grad=True)
        >>> optimizer = HalfWay([w], lr=0.1, num_strata=2)
        >>> for update in range(200):
        ...     optimizer.zero_grad()
        ...     (w - [1.0, 3.0][update % 2]).square().sum().backward()
        ...     optimizer.step(stratum=update % 2)
        >>> round(w.item(), 4)
        2.0

    A rule that needs more writes some of these too. `damped.py` shows all but the last.

    - A number that changes from update to update: `_extra`.
    - A tensor of its own for each parameter: `kept_names`.
    - Another way to move the weights: `_follow`, with `_corrections` for a number that differs between parameters.
    - Any other state: `_own_state`, `_load_own_state` and `forget_strata`.
    - Work after the weights have moved: `finish`.

    An update has three stages. `plan` works out every number on the host, `apply` runs `_direction` and `_follow` on
    the device, and `finish` does the rest. `_direction` and `_follow` are given vectors: one parameter's tensor at a
    time on a CPU, and a `TensorList` of many elsewhere. They may also be compiled. So they use only what
    `_common/tensor_lists.py` offers, take each number that changes from the plan, and never read a tensor's value.

    Attributes:
        kept_names: The names of the tensors that the rule keeps for each parameter. They have its shape, start at 0
            and are saved.
        blends_rows: Whether a row moves in steps so small that 16 bits would round them away.
        largest_gradient: One with a larger entry is passed over, as one that is not finite.
        traceable: Whether `_follow` can be compiled.
        needs: What the rule asks of the loop that drives it.
        can_adapt: Whether the rule can choose how often each stratum is drawn.
        adaptive: Whether it does.
        next_stratum: The stratum of the next `step`, for a caller that cannot pass it.
    """

    kept_names: tuple[str, ...] = ()
    blends_rows = False
    largest_gradient = math.inf
    traceable = True
    needs = Needs()
    can_adapt = False
    adaptive = False
    keeps_table = True
    _active: ActiveParameters | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        num_strata: int | None = None,
        weights: Shares | None = None,
        weight_decay: float = 0.0,
        l1: float = 0.0,
        table_dtype: torch.dtype | str | None = None,
        table_device: torch.device | str | None = None,
        *,
        probabilities: Shares | None = None,
        prox: Prox | None = None,
        fused: bool = False,
        table_rank: int | None = None,
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay, "l1": l1, "table": True}, prox)
        self.table = self._empty_table(table_dtype, table_device, table_rank)
        self.guard = Guard()
        self.in_lists = InLists()
        self.reach = FrozenParameters()
        self.fusion = Fused() if fused else None
        self.probabilities: list[float] = []
        self.has_own_weights = weights is not None
        self.has_own_probabilities = probabilities is not None
        self.next_stratum: int | None = None
        for shares in (weights, probabilities):
            if num_strata is None and shares is not None:
                num_strata = len(shares)
        if num_strata is not None:
            self.set_strata(num_strata, weights, probabilities)

    # What a rule writes

    def _direction(self, gradient: Vector, slot: Slot, kept: Kept, plan: UpdatePlan) -> Vector:
        """Write the row through `slot`, and return the direction, against which the weights will move.

        Args:
            gradient: φ, the mean gradient of the batch. It must stay as it is, unless `plan.writes_grad`.
            slot: The row G_j of the batch's stratum, and the sum Σ w_j G_j. Its `write` and `add` change both in
                place. See `Slot` in `table/rows.py`.
            kept: The rule's own tensors, by the names in `kept_names`.
            plan: This update's numbers: `weight` is w_j, `importance` is w_j/p_j, and `extra` is from `_extra`.
        """
        raise NotImplementedError

    def _extra(self, stratum: int) -> Sequence[float]:
        """Return the numbers for `plan.extra`, always as many.

        It is called once an update. `self.table.updates` counts that one already, so it is 1 at the first.
        """
        return ()

    def _follow(self, param: Vector, direction: Vector, kept: Kept, settings: StepSettings) -> None:
        """Move `param` in place, by default with a plain step. `direction` must stay as it is."""
        follow(param, direction, settings)

    def _corrections(self, params: Sequence[Tensor]) -> list[float] | None:
        """Return a number for each parameter that is about to move. `_follow` finds it in `settings.correction`."""
        return None

    def _load_own_state(self, state_dict: dict[str, Any]) -> None:
        """Take back what the rule has added to `_own_state`."""

    def adapt_probabilities(self) -> list[float]:
        """Choose how often each stratum should be drawn from now on. Only a rule that `can_adapt` changes them."""
        return self.probabilities

    def expect(self, follower: Optimizer) -> None:
        """Take note of the optimizer that is about to follow what `write_directions` leaves in `.grad`."""

    # The strata

    def set_strata(self, num_strata: int, weights: Shares | None = None, probabilities: Shares | None = None) -> None:
        """Set each stratum's weight in the objective and its probability of being drawn. None means equal ones.

        A larger `num_strata` than before makes the table grow.
        """
        if not isinstance(num_strata, Integral) or num_strata < 1:
            raise ValueError(f"num_strata is {num_strata!r}. Give a whole number that is 1 or more.")
        checked = _as_probabilities(probabilities, int(num_strata))
        self.table.set_weights(as_shares(weights, int(num_strata), "weights"))
        self.probabilities = checked

    def set_probabilities(self, probabilities: Shares | None) -> None:
        self.probabilities = _as_probabilities(probabilities, self.table.num_strata)

    def forget_strata(self) -> None:
        """Drop the table, so that `set_strata` can start one for other strata."""
        self.state.clear()
        self._active = None
        self.reach = FrozenParameters()
        self.table = self._empty_table(self.table.dtype, self.table.device, self.table.rank)
        self.probabilities = []
        self.has_own_weights = False

    def _empty_table(
        self, dtype: torch.dtype | str | None, device: torch.device | str | None, rank: int | None
    ) -> GradientTable:
        table = GradientTable(self.state, dtype, device, rank)
        table.by_sample = self.needs.row_per_sample
        table.is_blended = self.blends_rows
        return table

    # The ways to ask for an update

    def step(self, closure: Callable[[], Any] | None = None, *, stratum: int | Tensor | None = None) -> Any:
        """Make one update from the gradient of a batch that comes from `stratum`. `.grad` is left as it is."""
        loss = run_closure(closure)
        if stratum is None and self._is_asked_for_its_shapes():
            self.active_parameters()
            return loss
        index = self._take_stratum(stratum)
        # Lightning steps even when training_step has skipped the batch.
        if stratum is not None or any(param.grad is not None for param in parameters_of(self)):
            self.update(index)
        return loss

    def _is_asked_for_its_shapes(self) -> bool:
        """torch.distributed.checkpoint has a new optimizer make its state, by a step with lr=0."""
        is_new = self.next_stratum is None and not self.state and self.table.num_strata > 0
        return is_new and not any(group["lr"] for group in self.param_groups)

    def _take_stratum(self, stratum: int | Tensor | None) -> int:
        """Return the given stratum or else `next_stratum`, which serves only once."""
        name = type(self).__name__
        if stratum is None:
            stratum = self.next_stratum
        if stratum is None:
            raise ValueError(
                f"{name} must know which stratum each batch comes from. In Lightning, add the StratifiedOptimization() "
                "callback and use StratifiedClassDataModule. In plain PyTorch, call step(stratum=j)."
            )
        if not self.table.num_strata:
            raise ValueError(f"{name} does not know how many strata there are. Pass num_strata=.")
        index = self.table.check_stratum(stratum)
        self.next_stratum = None
        return index

    def update(self, stratum: int, norm_bound: float = math.inf) -> None:
        """The work of `step`, without its hooks and its mark for the profiler, which cost a tenth of a small update.

        A bound on the gradient's norm, as clipping has found it, saves the check for finite gradients its pass.
        """
        self.reach.note(stratum, parameters_of(self))
        is_sound = norm_bound < self.largest_gradient
        with torch.no_grad():
            self._update(stratum, self.active_parameters(), writes_grad=False, is_sound=is_sound)

    @torch.no_grad()
    def write_directions(self, stratum: int, only: Iterable[Tensor]) -> None:
        """Update the table for these parameters, but leave the direction in `.grad` for another optimizer."""
        self.reach.note(stratum, parameters_of(self))
        active = self.active_parameters(set(map(id, only)))
        for param in active.params:
            if param.grad is not None and param.grad.is_sparse:
                param.grad = param.grad.to_dense()
        self._update(stratum, active, writes_grad=True, is_sound=False)

    def prefetch(self, stratum: int) -> None:
        """With `table_device="cpu"`, call this before a batch's forward pass, and its row travels meanwhile."""
        self.table.prefetch(self.table.check_stratum(stratum))

    # The stages of an update. `core/compiled.py` calls them too.

    def _update(self, stratum: int, active: ActiveParameters, writes_grad: bool, is_sound: bool) -> None:
        if not active.params:
            return
        plan = self.plan(stratum, active, writes_grad)
        if is_sound:
            plan = plan._replace(is_sound=True)
        gradients = gradients_of(plan.params)
        if not self._apply_fused(plan, gradients):
            self.apply(plan, gradients)
        if writes_grad and self._direction_hooks:
            self._show_directions(plan.params, [local(param.grad) for param in plan.params])
        self.finish(stratum, plan)

    def active_parameters(self, only: set[int] | None = None) -> ActiveParameters:
        """Return the parameters of this update, or those of them with these ids, with their state ready."""
        self.table.follow_parameters()
        by_group = []
        key = []
        for group in self.param_groups:
            params = self._taking_part(group["params"], only)
            by_group.append(params)
            key.append((group["table"], *map(id, params)))
        if self._active is None or self._active.key != (key, self.table.edition):
            self._reserve_rows(by_group)
            kept = [self._kept_for(param) for params in by_group for param in params]
            self._active = ActiveParameters(by_group, self.table.rows, kept, (key, self.table.edition))
        return self._active

    def _taking_part(self, params: list[Tensor], only: set[int] | None) -> list[Tensor]:
        """A parameter with rows takes part without a gradient too: this stratum does not reach it, but others do."""
        if self.reach.frozen:
            params = [param for param in params if param.grad is not None or param not in self.reach.frozen]
        if only is not None:
            params = [param for param in params if id(param) in only]
        rows = self.table.rows
        return [param for param in params if param.grad is not None or (param.requires_grad and param in rows)]

    def _reserve_rows(self, by_group: list[list[Tensor]]) -> None:
        newcomers = []
        for group, params in zip(self.param_groups, by_group, strict=True):
            if group["table"]:
                newcomers += [param for param in params if not self.table.holds(param)]
        if newcomers:
            self.table.reserve(newcomers)

    def _kept_for(self, param: Tensor) -> Kept:
        for name in self.kept_names:
            if name not in self.state[param]:
                self.state[param][name] = torch.zeros_like(param, dtype=at_least_float32(param.dtype))
        return {name: local(self.state[param][name]) for name in self.kept_names}

    def plan(self, stratum: int, active: ActiveParameters, writes_grad: bool = False) -> UpdatePlan:
        """Count an update from `stratum`, and return its plan, which `apply` must then carry out."""
        probability = self.probabilities[stratum]
        step_settings, settings_of = self._step_settings(active, writes_grad)
        self.guard.prepare(active.params[0])
        self.table.begin_update(stratum, probability)
        self.table.take_out(stratum)
        weight = self.table.shares[stratum]
        extra = self._extra(stratum)
        # Strata that have run dry are no longer drawn, so each of the others comes more often.
        still_drawn = 1 - sum(self.probabilities[absent] for absent in self.table.attendance.absent)
        importance = weight * still_drawn / probability
        slots = active.slots(stratum)
        return UpdatePlan(
            active.params, slots, active.kept, step_settings, settings_of, weight, importance, extra, writes_grad
        )

    def _step_settings(self, active: ActiveParameters, writes_grad: bool) -> tuple[list[StepSettings], list[int]]:
        """Return the distinct settings of this update, and each parameter's place among them."""
        groups = self.param_groups
        corrections = None if writes_grad else self._corrections(active.params)
        if corrections is None:
            return [StepSettings.of(group) for group in groups], active.group_of
        wanted = list(zip(active.group_of, corrections, strict=True))
        place_of = {pair: place for place, pair in enumerate(dict.fromkeys(wanted))}
        distinct = [StepSettings.of(groups[group], correction) for group, correction in place_of]
        return distinct, [place_of[pair] for pair in wanted]

    def apply(self, plan: UpdatePlan, gradients: Gradients) -> None:
        """Carry out the plan. `gradients` has this rank's share for each of its parameters, or None for zeros."""
        if runs_in_lists(plan.params):
            self.in_lists.apply(self, plan, gradients)
        else:
            tensor_by_tensor(self, plan, gradients)

    def _apply_fused(self, plan: UpdatePlan, gradients: Gradients) -> bool:
        """Carry out the plan in a compiled graph. Return False, with nothing done, if that is not to be had."""
        if self.fusion is None:
            return False
        if self._direction_hooks and not plan.writes_grad:  # a graph keeps no direction to show them
            return False
        return self.fusion.apply(self, plan, gradients)

    def finish(self, stratum: int, plan: UpdatePlan) -> None:
        """Do what comes after `apply`, and is never compiled."""
        if not plan.writes_grad:
            self.guard.report(self.table.updates)
            self._apply_prox(plan)
        self.table.sum_afresh_if_due(plan.params)

    def _apply_prox(self, plan: UpdatePlan) -> None:
        if self.prox is None:
            return
        for param, place in zip(plan.params, plan.settings_of, strict=True):
            param.copy_(self.prox(param, plan.step_settings[place].lr))

    # Saving and loading

    def state_dict(self) -> dict[str, Any]:
        self.table.settle()
        saved = super().state_dict()
        for key, param in enumerate(parameters_of(self)):
            if self.table.holds(param):
                saved["state"][key] = {**self.table.tensors(param), **saved["state"][key]}
        return saved

    def _own_state(self) -> dict[str, Any]:
        return {
            **super()._own_state(),
            "reach": self.reach.state_dict(parameters_of(self)),
            "table": self.table.state_dict(),
            "probabilities": list(self.probabilities),
            "guard": self.guard.state_dict(),
        }

    def _passing_entries(self) -> dict[int, dict[str, Tensor | None]]:
        lasting = {"sum", "at_hand", "carry", *MASK_NAMES, *self.kept_names}
        passing = {}
        for place, param in enumerate(parameters_of(self)):
            entry = self.state.get(param, {})
            names = [name for name in entry if name not in lasting and not is_of_rows(name)]
            if names:
                passing[place] = {name: None if is_sharded(param) else entry[name] for name in names}
        return passing

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).setdefault("reach", FrozenParameters())  # release 2 pickled none
        super().__setstate__(state)

    def load_state_dict(self, state_dict: dict[str, Any], with_its_strata: bool = False) -> None:
        """Load a saved state. With `with_its_strata`, take its table whatever its number of strata."""
        state_dict = with_the_rest(state_dict)
        keeps_own_strata = self.table.num_strata > 0 and not with_its_strata
        self._check_saved_table(state_dict, keeps_own_strata)
        saved_dtypes = _dtypes_of_rows(state_dict)  # now, since loading may take the tensors out
        super().load_state_dict(state_dict)
        self.table.drop_rows()
        self._active = None  # it holds the old rows
        self.guard.load_state_dict(state_dict.get("guard", {}))
        self.reach.load_state_dict(state_dict.get("reach", {}), parameters_of(self))
        self._load_own_state(state_dict)
        if len(state_dict["table"]["weights"]):
            self.table.load_state_dict(state_dict["table"])
            self.probabilities = list(state_dict["probabilities"])
        elif keeps_own_strata:  # it was saved before the strata were known, as the learning-rate finder does
            self._start_table_again()
        else:
            self.forget_strata()
        if any(self.table.placement(param).dtype not in saved_dtypes for param in self.table.rows):
            self.table.sum_afresh()  # the rows were rounded on the way in

    def _check_saved_table(self, state_dict: dict[str, Any], keeps_own_strata: bool) -> None:
        check_format(state_dict, type(self).__name__)
        if "table" not in state_dict:
            raise ValueError(f"The saved state has no gradient table, so it is not that of {type(self).__name__}.")
        saved = len(state_dict["table"]["weights"])
        own = self.table.num_strata
        if keeps_own_strata and saved not in (0, own):
            raise ValueError(
                f"The saved table has {saved} strata, and this optimizer has {own}. Build it with num_strata={saved}, "
                "or load only the model's weights to start a new table."
            )

    def _start_table_again(self) -> None:
        """Start an empty table for the same strata."""
        weights = self.table.weights
        probabilities = self.probabilities
        has_own_weights = self.has_own_weights
        self.forget_strata()
        self.set_strata(len(weights), weights, probabilities)
        self.has_own_weights = has_own_weights

    def _restore(self, param: Tensor, name: str, saved: Tensor, copy: bool) -> Tensor:
        if not is_of_rows(name):
            return restore(saved, param, param.device, at_least_float32(param.dtype), copy)
        device, dtype = self.table.placement(param)
        if self.table.pins(param):
            return torch.empty_like(saved, dtype=dtype, device=device, pin_memory=True).copy_(saved)
        if not name.startswith("rows") and is_sharded(param):
            raise ValueError("The saved table has a table_rank, and cannot be sharded. Resume it without sharding.")
        return restore(saved, param, device, dtype, copy)


def gradients_of(params: Sequence[Tensor]) -> Gradients:
    """Return this rank's share of each parameter's gradient, as a dense tensor, or None where it has none."""
    return [_dense_share(param.grad) for param in params]


def _dense_share(gradient: Tensor | None) -> Tensor | None:
    if gradient is None:
        return None
    if gradient.is_sparse:
        gradient = gradient.to_dense()
    return local(gradient)


def _dtypes_of_rows(state_dict: dict[str, Any]) -> set[torch.dtype]:
    entries = state_dict["state"].values()
    return {tensor.dtype for entry in entries for name, tensor in entry.items() if is_of_rows(name)}


def _as_probabilities(values: Shares | None, count: int) -> list[float]:
    shares = as_shares(values, count, "probabilities")
    if min(shares) == 0:
        raise ValueError(f"Stratum {shares.index(0)} has probability 0. Give every stratum a chance to be drawn.")
    return shares
