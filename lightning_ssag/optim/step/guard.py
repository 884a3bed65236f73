"""Keeping a gradient that is not finite out of the table, with no read from the device."""

import cmath
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_ssag._common.shards import is_sharded, sum_over_shares

_FULL_CREDIT = 50.0  # each finite gradient adds 1, and all fade over so many updates
_LEAST_CREDIT = 46.5  # the fourth bad gradient in a row falls below it, and so does a steady one in fifteen


class Guard:
    """A gradient that is not finite is passed over: the update takes the stratum's row in its place.

    That must not hide a run that has diverged. So once such gradients are common, the weights become NaN, as they do at
    the first under an optimizer of torch's.

    Attributes:
        is_finite: Whether the last gradient was. Off the CPU only `note` sets it.
        credit: How many of the recent gradients were finite.
    """

    credit: Tensor
    _outcomes: tuple[Tensor, ...]  # 0 and NaN on the device, once `prepare` has made them

    def __init__(self) -> None:
        self.load_state_dict({})
        self._has_warned = False

    def prepare(self, param: Tensor) -> None:
        """Bring the guard to the device of `param`. Call this before each update."""
        if not self._outcomes or self.credit.device != param.device:
            self.credit = self.credit.to(param.device, torch.float32, non_blocking=param.is_cuda)
            self.is_finite = torch.ones_like(self.credit, dtype=torch.bool)
            self._outcomes = torch.zeros_like(self.credit), torch.full_like(self.credit, torch.nan)

    def check(self, gradients: Sequence[Tensor], params: Sequence[Tensor], limit: float) -> bool | Tensor:
        """Return whether all entries are below `limit` on every rank. Outside a graph this reads them, so use a CPU."""
        if torch.compiler.is_compiling():
            zero, _ = self._outcomes
            are_bad = [(~(gradient.abs() < limit)).any() for gradient in gradients]
            return sum(are_bad, zero) == 0
        if limit == torch.inf:
            is_finite = cmath.isfinite(sum(map(_sum_of, gradients)))  # a sum is the cheapest pass that shows it
        else:
            is_finite = all(_is_below(gradient, limit) for gradient in gradients if gradient.numel())
        if not is_sharded(params[0]):
            return is_finite
        bad_shares = sum_over_shares(torch.tensor(float(not is_finite)), params)
        return not bad_shares

    def note(self, is_finite: bool | Tensor) -> None:
        """Remember a gradient that is left to another optimizer. It does not count towards the credit."""
        if isinstance(is_finite, Tensor):
            self.is_finite.copy_(is_finite)
        else:
            self.is_finite.fill_(is_finite)

    def count(self, is_finite: bool | Tensor) -> Tensor | None:
        """Count a gradient, and return what to add to the weights: 0, or NaN for a run that has diverged.

        On a CPU a healthy run gets None, which saves it that pass.
        """
        if is_finite is True and self.credit.item() > _FULL_CREDIT - 0.1 and self.is_finite.item():
            return None
        if isinstance(is_finite, bool):
            is_finite = torch.tensor(is_finite)
        if is_finite.is_cpu:
            self.is_finite.copy_(is_finite)
        torch.add(is_finite, self.credit, alpha=1 - 1 / _FULL_CREDIT, out=self.credit)
        zero, nan = self._outcomes
        may_go_on = self.credit.add(is_finite, alpha=_FULL_CREDIT) > _LEAST_CREDIT  # a finite gradient always may
        return torch.where(may_go_on, zero, nan)

    @property
    def is_known_to_be_finite(self) -> bool:
        """Only a CPU can tell without waiting."""
        return self.is_finite.is_cpu and bool(self.is_finite.item())

    def zero_if_not_finite(self, tensor: Tensor) -> None:
        """Set all of `tensor` to 0 if the gradient of the last `note` was not finite."""
        if not self.is_known_to_be_finite:
            tensor.masked_fill_(~self.is_finite.to(tensor.device), 0)

    def report(self, update: int) -> None:
        """Warn of the first gradient that was passed over. Only a CPU can tell without waiting."""
        if not self._has_warned and self.is_finite.is_cpu and not self.is_finite.item():
            self._has_warned = True
            warnings.warn(
                f"The gradient of update {update} is not finite, or is vast, and was passed over. If that keeps "
                "happening, the weights become NaN. Look for a bad sample, or lower lr.",
                stacklevel=2,
            )

    def state_dict(self) -> dict[str, Any]:
        return {"credit": self.credit.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.credit = state.get("credit", torch.tensor(_FULL_CREDIT, device="cpu")).clone()
        self._outcomes = ()


def _is_below(gradient: Tensor, limit: float) -> bool:
    least, most = (gradient.abs() if gradient.is_complex() else gradient).aminmax()
    return -limit < least.item() and most.item() < limit


def _sum_of(gradient: Tensor) -> complex:
    if gradient.dtype.itemsize < 4:  # a finite sum may not fit in 16 bits
        return gradient.sum(dtype=torch.float32).item()
    return gradient.sum().item()
