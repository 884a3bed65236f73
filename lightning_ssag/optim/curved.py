"""The recommended rule: rows that know their curvature, and so answer for the weights of now."""

from typing import Any

from lightning_ssag._common.tensor_lists import Vector, move_toward, plus_scaled, tensors_of
from lightning_ssag.optim.curvature.memory import check_room, curvature_bytes
from lightning_ssag.optim.curvature.model import Curvature
from lightning_ssag.optim.step.base import RMS_DECAY, StepSettings, parameters_of
from lightning_ssag.optim.step.plan import ActiveParameters, Gradients, Kept, UpdatePlan
from lightning_ssag.optim.step.stacks import Stacks
from lightning_ssag.optim.table.memory import room_on
from lightning_ssag.optim.table.rows import Slot
from lightning_ssag.optim.whitened import WhitenedSSAG, without_autocast

LONG_VISIT = 32  # updates. The rows curve once the visits average as many, and until they average half as many.
MOMENTUM = 0.5  # as an optimizer. One that follows the direction has its own.
QUICK_RMS_DECAY = 0.9  # the first gradients of a visit are large, and must not hold back the rest of it


class CurvedSSAG(WhitenedSSAG):
    """The rule for one source at a time. It needs only a learning rate, and 0.002 is a good first try.

    A visit to source j leaves its mean gradient g_j, its mean weights W_j, and a curvature for each layer, in two thin
    factors that come from the noise of its gradients. With φ the gradient of a batch from source k:

        G_j(W) = γ_j·g_j + s·B_j·(W − W_j)·A_j       what source j would say at the weights W
        D = w_k·φ + Σ w_j·G_j(W) over the absent sources
        U = the running mean of D over a few updates + weight_decay·W
        V = B^(−1/2)·U·A^(−1/2) with the sources' mean factors, whitened as by `WhitenedSSAG`, at the norm of U
        W = W − lr·V / (the running root mean square of V, for each output)

    γ_j is near 1 unless g_j is mostly noise. The scale s is fitted whenever a source comes back. As a direction for
    another optimizer it leaves V in `.grad`, with U = D.

    While the visits average fewer than 32 updates it is `WhitenedSSAG`, which does better there, but for heeding a new
    mask sooner. The arguments are the same.

    Example:
        >>> import torch
        >>> w, centres = torch.zeros(2, 4, requires_grad=True), [torch.ones(2, 4), torch.full((2, 4), 3.0)]
        >>> optimizer = CurvedSSAG([w], lr=0.01, weights=[3, 1])
        >>> for site in ([0] * 50 + [1] * 50) * 10:
        ...     optimizer.zero_grad()
        ...     (w - centres[site]).square().sum().backward()
        ...     optimizer.step(stratum=site)
        >>> round(w.mean().item(), 1)
        1.5

    References: a stored gradient that a stored Hessian moves along is from CIAG (Wai et al., arXiv:1806.00125). The
    factors are those of the online Kronecker Laplace approximation (Ritter, Botev and Barber, arXiv:1805.07810).
    """

    _telling_keys = frozenset({"layers", "curvature"})
    _masks_at_first_zero = True
    curvature: Curvature | None = None  # None while the visits are short

    def plan(self, stratum: int, active: ActiveParameters, writes_grad: bool = False) -> UpdatePlan:
        is_new_visit = stratum != self.last_stratum
        with without_autocast(active.params):
            self._follow_device(active.params[0].device)
            if self.curvature is not None and is_new_visit and self.last_stratum is not None:
                self.curvature.end_visit(self.last_stratum)
            self._choose_rule(is_new_visit, active)
            plan = super().plan(stratum, active, writes_grad)
            if self.curvature is None:
                return plan
            self.curvature.before_update(stratum, plan.params)
        slots = [slot and self.curvature.slot(param) for param, slot in zip(plan.params, plan.slots, strict=True)]
        return plan._replace(slots=slots)

    def _choose_rule(self, is_new_visit: bool, active: ActiveParameters) -> None:
        visits = sum(self.runs.values())
        if self.curvature is None:
            if self.table.updates + 1 >= LONG_VISIT * (visits + is_new_visit):
                self._check_room()
                self.curvature = Curvature(self.table)
        elif is_new_visit and self.table.updates < LONG_VISIT / 2 * visits:
            self.curvature.drop()
            self.curvature = None
            for kept in active.kept:
                kept.clear()

    def _check_room(self) -> None:
        params = list(self.table.rows)
        if params:
            size = curvature_bytes(params, self.table.num_strata)
            check_room(size, room_on(params[0].device, self.table.host_allowance))

    # The direction

    def _apply_fused(self, plan: UpdatePlan, gradients: Gradients) -> bool:
        return self.curvature is None and super()._apply_fused(plan, gradients)

    def apply(self, plan: UpdatePlan, gradients: Gradients) -> None:
        if self.curvature is not None:
            for param, slot, kept in zip(plan.params, plan.slots, plan.kept, strict=True):
                if slot is not None:
                    kept.update(self.curvature.kept_for(param, with_momentum=not plan.writes_grad))
        super().apply(plan, gradients)

    def _direction(self, gradient: Vector, slot: Slot, kept: Kept, plan: UpdatePlan) -> Vector:
        if self.curvature is None:
            return super()._direction(gradient, slot, kept, plan)
        mean, absent = slot.row, slot.total
        if any(map(self.curvature.needs_noise, tensors_of(kept["param"]))):
            kept["noise"].copy_(gradient).add_(mean, alpha=-1)
        move_toward(mean, gradient, self.curvature.blend)
        if plan.writes_grad:  # the direction is to replace the gradient anyway
            return plus_scaled(absent, gradient, plan.weight)
        return absent.add(gradient, alpha=plan.weight)  # D

    def finish(self, stratum: int, plan: UpdatePlan) -> None:
        if self.curvature is not None:
            with without_autocast(plan.params):
                self.curvature.after_update(stratum, plan.params)
        super().finish(stratum, plan)

    # The step

    def _follow(self, param: Vector, direction: Vector, kept: Kept, settings: StepSettings) -> None:
        if "momentum" in kept:
            direction = kept["momentum"].mul_(MOMENTUM).add_(direction, alpha=1 - MOMENTUM)
        super()._follow(param, direction, kept, settings)

    def _precondition(self, stacks: Stacks) -> None:
        stacks.whiten(None if self.curvature is None else self.curvature.preconditioner)

    @property
    def _rms_decay(self) -> float:
        return RMS_DECAY if self.curvature is None else QUICK_RMS_DECAY

    # The state

    def _move_to_device(self) -> None:
        super()._move_to_device()
        self._load_curvature(self._saved_curvature())

    def forget_strata(self) -> None:
        super().forget_strata()
        self.curvature = None

    def _own_state(self) -> dict[str, Any]:
        return {**super()._own_state(), "curvature": self._saved_curvature()}

    def _saved_curvature(self) -> dict[str, Any] | None:
        if self.curvature is None:
            return None
        return self.curvature.state_dict(parameters_of(self))

    def _load_own_state(self, state_dict: dict[str, Any]) -> None:
        super()._load_own_state(state_dict)
        self._load_curvature(state_dict["curvature"])

    def _load_curvature(self, saved: dict[str, Any] | None) -> None:
        self.curvature = None
        if saved is not None:
            self.curvature = Curvature(self.table)
            self.curvature.load_state_dict(saved, parameters_of(self))
