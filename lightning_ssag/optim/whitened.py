"""The damped direction, with each layer's stiffest directions shrunk."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from lightning_ssag._common.shards import local
from lightning_ssag._common.tensor_lists import (
    TensorList,
    Vector,
    add_scaled,
    runs_in_lists,
    tensors_of,
    vector_like,
    vectors,
)
from lightning_ssag.optim.damped import DampedSSAG
from lightning_ssag.optim.rule import gradients_of
from lightning_ssag.optim.step.base import RMS_DECAY, StepSettings, parameters_of, restore
from lightning_ssag.optim.step.follower import decay_sign
from lightning_ssag.optim.step.plan import ActiveParameters, Gradients, Kept, UpdatePlan
from lightning_ssag.optim.step.reach import MASK_NAMES, PATIENCE, apply_mask, end_round, reached_entries
from lightning_ssag.optim.step.stacks import Stacks, Whitener
from lightning_ssag.optim.step.whitening import Layer
from lightning_ssag.optim.table.gradient_table import Shares

LONG_RUN = 3  # updates; a direction for another optimizer is whitened once the visits average as many


class WhitenedSSAG(DampedSSAG):
    """The damped rule with a preconditioner, and `CurvedSSAG`'s rule for short visits.

    It needs only a learning rate, and 0.002 is a good first try.

        U = the direction of DampedSSAG + weight_decay·W, for each layer a matrix of outputs × inputs
        V = U, with its 16 largest input directions shrunk by up to 100 times, and scaled back to its norm
        W = W − lr·V / (the running root mean square of V, for each output)

    A stale row cannot say how steeply the other sources' losses curve, so a few stiff directions cap the step of every
    other rule here. Shrinking them lifts the cap. V is zero only where U is, so the rule has SSAG's fixed point.

    As a direction for another optimizer it leaves V in `.grad`, or U while visits average less than three updates.
    Entries whose gradient is masked are left out of both, and stay still but for weight decay.

    The arguments are those of `SSAG`, but for `l1` and `prox`, which are not right after scaling.

    Example:
        >>> import torch
        >>> w, centres = torch.zeros(2, 4, requires_grad=True), [torch.ones(2, 4), torch.full((2, 4), 3.0)]
        >>> optimizer = WhitenedSSAG([w], lr=0.02, weights=[3, 1])
        >>> for site in ([0] * 10 + [1] * 10) * 40:
        ...     optimizer.zero_grad()
        ...     (w - centres[site]).square().sum().backward()
        ...     optimizer.step(stratum=site)
        >>> round(w.mean().item(), 2)
        1.5

    Reference: the shrinking is close to the online natural gradient of Povey, Zhang and Khudanpur, arXiv:1410.7455.
    """

    traceable = False
    largest_gradient = 1e15  # whitening adds up squares, which must fit in float32
    _telling_keys = frozenset({"layers"})  # by which its saved state is known from that of other rules
    _masks_at_first_zero = False  # it would change this rule's released results behind a ReLU
    _device: torch.device | None = None  # of the last update
    _reached: dict[Tensor, Tensor]  # during an update, from `reached_entries`
    yet_to_come: frozenset[int] = frozenset()  # the strata that this round still waits for

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.002,
        num_strata: int | None = None,
        weights: Shares | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(params, lr, num_strata, weights, *args, rms=False, **kwargs)
        if self._has_proximal_step():
            raise ValueError("A proximal step (l1 or prox) is not right after scaling. Use DampedSSAG.")
        self.layers: dict[Tensor, Layer] = {}  # what the whitening has learnt: whole, and the same on every rank
        self.followers_decay: dict[Tensor, float | None] = {}  # see `expect`

    @cached_property
    def _whitener(self) -> Whitener:
        """It is not pickled, so a copy of the optimizer makes its own."""
        return Whitener(self.layers)

    @cached_property
    def _decay_signs(self) -> dict[int, int | None]:
        """For each of the follower's groups that has had weight decay, by its place. None if it could not be found."""
        return {}

    def _kept_for(self, param: Tensor) -> Kept:
        for name in MASK_NAMES:
            if name not in self.state[param]:
                self.state[param][name] = torch.zeros_like(param, dtype=torch.int8)
        return super()._kept_for(param)

    def _update(self, stratum: int, active: ActiveParameters, writes_grad: bool, is_sound: bool) -> None:
        gradients = gradients_of(active.params)
        if active.params and not is_sound and not runs_in_lists(active.params):
            given = [gradient for gradient in gradients if gradient is not None]
            is_sound = bool(self.guard.check(given, active.params, self.largest_gradient))
            if not is_sound:  # a mask turns an infinite entry into NaN, which must count as no gradient, as in a list
                gradients = [None if gradient is None else gradient.nan_to_num(0) for gradient in gradients]
        states = [self.state[param] for param in active.params]
        self._reached = reached_entries(active.params, gradients, states, self._masks_at_first_zero)
        super()._update(stratum, active, writes_grad, is_sound)
        del self._reached
        self._count_rounds(stratum)

    def _count_rounds(self, stratum: int) -> None:
        if stratum in self.yet_to_come:
            self.yet_to_come -= {stratum}
        if self.yet_to_come <= self.table.attendance.absent:
            self.yet_to_come = frozenset(self.table.strata_in_use())
            if len(self.yet_to_come) > 1:  # or each update of the first visit would be a round
                end_round(self.state.values())

    def plan(self, stratum: int, active: ActiveParameters, writes_grad: bool = False) -> UpdatePlan:
        self._follow_device(active.params[0].device)
        return super().plan(stratum, active, writes_grad)

    def _follow_device(self, device: torch.device) -> None:
        if device != self._device:
            self._move_to_device()
            self._device = device

    def _move_to_device(self) -> None:
        """Send what the rule keeps outside `state` after a model that has moved."""
        self._whitener.load_layers(self._whitener.current_layers().items())

    def _precondition(self, stacks: Stacks) -> None:
        """Turn U into V."""
        stacks.whiten()

    def _precondition_reached(self, stacks: Stacks, direction: Vector, decay: Vector | None, is_finite: bool) -> None:
        """Leave V − decay in `stacks.shares`, and 0 where the gradient is masked. `decay` is weight_decay·W.

        Unless `direction` is known to be finite, that is all 0 for a gradient that was not finite.
        """
        shares = stacks.shares.copy_(direction)
        if decay is not None:
            shares.add_(decay)
        self._mask(shares, stacks.params)  # U
        stacks.gather()
        if not is_finite:
            self.guard.zero_if_not_finite(stacks.flat)
        self._precondition(stacks)  # V
        if decay is not None:
            shares.add_(decay, alpha=-1)
            if not is_finite:
                self.guard.zero_if_not_finite(stacks.flat)
        self._mask(shares, stacks.params)

    def _mask(self, vector: Vector, params: Vector) -> None:
        if tensors_of(params)[0] in self._reached:  # a list has all of its masks
            apply_mask(vector, vector_like(params, [self._reached[param] for param in tensors_of(params)]))

    @property
    def _rms_decay(self) -> float:
        return RMS_DECAY

    # As an optimizer

    def apply(self, plan: UpdatePlan, gradients: Gradients) -> None:
        for param, kept in zip(plan.params, plan.kept, strict=True):
            kept["param"] = param  # `_follow` is given only this rank's share, and needs the whole
        with without_autocast(plan.params):
            super().apply(plan, gradients)

    def _follow(self, param: Vector, direction: Vector, kept: Kept, settings: StepSettings) -> None:
        for stacks, damped_direction in self._whitener.stacks_for(kept["param"], direction):
            decay = None if settings.weight_decay is None else stacks.weights() * settings.weight_decay
            self._precondition_reached(stacks, damped_direction, decay, is_finite=True)
            if decay is not None:
                stacks.shares.add_(decay)
            stacks.gather()  # V
            stacks.divide_by_rms(self._rms_decay)  # V / rms
            add_scaled(stacks.weights(), stacks.shares, -settings.lr)  # W = W − lr·V / rms

    # As a direction for another optimizer

    def expect(self, follower: Optimizer) -> None:
        """If `follower` adds weight decay to `.grad`, have that whitened too. Otherwise its optimum would shift."""
        for place, group in enumerate(follower.param_groups):
            decay: float | None = float(group.get("weight_decay") or 0)
            if decay and group["params"]:
                if place not in self._decay_signs:
                    self._decay_signs[place] = _decay_sign_or_none(follower, group)
                sign = self._decay_signs[place]
                decay = None if sign is None else sign * decay
            self.followers_decay.update(dict.fromkeys(group["params"], decay))

    def finish(self, stratum: int, plan: UpdatePlan) -> None:
        if plan.writes_grad:
            matrices = self._to_whiten(plan.params)
            with without_autocast(plan.params):
                for params, gradients in vectors(matrices, [local(param.grad) for param in matrices]):
                    self._whiten_gradients(params, gradients)
            whitened = set(matrices)
            rest = [param for param in plan.params if param not in whitened]
            for params, gradients in vectors(rest, [local(param.grad) for param in rest]):
                self._mask(gradients, params)
        super().finish(stratum, plan)

    def _to_whiten(self, params: Sequence[Tensor]) -> list[Tensor]:
        if not self._runs_are_long():
            return []
        return [param for param in params if param.dim() > 1 and self.followers_decay.get(param, 0.0) is not None]

    def _runs_are_long(self) -> bool:
        return self.table.updates >= LONG_RUN * sum(self.runs.values())

    def _whiten_gradients(self, params: Vector, gradients: Vector) -> None:
        """Leave V less the weight decay, which the follower will add again. One that is not finite stays as it is."""
        is_finite = self.guard.is_known_to_be_finite
        for stacks, gradient in self._whitener.stacks_for(params, gradients, may_overwrite=is_finite):
            self._precondition_reached(stacks, gradient, self._followers_decay_of(stacks), is_finite)
            if is_finite:
                gradient.copy_(stacks.shares)
            else:
                gradient.mul_(~self.guard.is_finite.to(stacks.flat.device)).add_(stacks.shares)

    def _followers_decay_of(self, stacks: Stacks) -> Vector | None:
        decays = [self.followers_decay.get(param, 0.0) for param in tensors_of(stacks.params)]
        if not any(decays):
            return None
        return stacks.weights() * (decays if isinstance(stacks.params, TensorList) else decays[0])

    # The state

    def forget_strata(self) -> None:
        super().forget_strata()
        self._whitener.load_layers([])
        self.yet_to_come = frozenset()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "layers": self._whitener.current_layers()}

    def _own_state(self) -> dict[str, Any]:
        layers = self._whitener.current_layers()
        return {
            **super()._own_state(),
            "layers": [dict(layers.get(param, {})) for param in parameters_of(self)],
            "yet_to_come": sorted(self.yet_to_come),
        }

    def _check_saved_table(self, state_dict: dict[str, Any], keeps_own_strata: bool) -> None:
        if "table" in state_dict and {"layers", "curvature"} & state_dict.keys() != self._telling_keys:
            raise ValueError(
                f"The saved state is that of another rule, not of {type(self).__name__}. Resume it with the method or "
                "direction that saved it, or load only the model's weights to start a new table."
            )
        super()._check_saved_table(state_dict, keeps_own_strata)

    def _restore(self, param: Tensor, name: str, saved: Tensor, copy: bool) -> Tensor:
        if name in MASK_NAMES:
            return restore(saved, param, param.device, torch.int8, copy)
        return super()._restore(param, name, saved, copy)

    def _load_own_state(self, state_dict: dict[str, Any]) -> None:
        super()._load_own_state(state_dict)
        self._whitener.load_layers(zip(parameters_of(self), state_dict["layers"], strict=False))
        self.yet_to_come = frozenset(state_dict.get("yet_to_come", ()))
        if state_dict["format_version"] < 3:  # it knew no masks, so every entry goes on moving
            for param, entry in self.state.items():
                entry["patience"] = torch.full_like(param, PATIENCE, dtype=torch.int8)


def _decay_sign_or_none(follower: Optimizer, group: dict[str, Any]) -> int | None:
    try:
        return decay_sign(follower, group)
    except Exception as error:
        warnings.warn(
            f"A copy of {type(follower).__name__} could not be tried ({type(error).__name__}: {error}), so it is not "
            "known how it applies weight decay. Its weights with decay get the table's direction unpreconditioned.",
            stacklevel=2,
        )
        return None


def without_autocast(params: Sequence[Tensor]) -> AbstractContextManager[Any]:
    """A step may run inside the forward pass's autocast, whose rounding would swamp what is left after shrinking."""
    kind = params[0].device.type
    if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()
