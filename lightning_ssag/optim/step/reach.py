"""Which weights the gradient still reaches. What the user has frozen or masked must not follow the table.

A missing or zero gradient alone does not show that: it may be another task's head, or a rare token's embedding, which
the other strata's rows must go on moving. The difference is that those come and go, and a frozen weight has stopped.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_ssag._common.shards import local
from lightning_ssag._common.tensor_lists import TensorList, Vector, tensors_of, vectors
from lightning_ssag.optim.step.plan import Gradients

STEADY = 4  # batches of one stratum that must all have reached a parameter, for a miss to mean that it is frozen
PATIENCE = 12  # rounds. By then the damped rule's rows have lost all but 3% of a gradient.
MASK_NAMES = ("was_zero", "patience")  # in a parameter's state, as int8
_PIECE = 1 << 17  # numbers


class FrozenParameters:
    """Finds those that `no_grad` or `detach` has cut off: a stratum that always reached them gives no gradient.

    One that is soon reached again was only skipped, as by a router or LayerDrop. The zero gradients that its rows have
    lost would shift its optimum, so from then on it must have been steady for four times as long.

    Attributes:
        frozen: For how many updates each has been so. That ends when any stratum gives it a gradient.
    """

    def __init__(self) -> None:
        self.frozen: dict[Tensor, int] = {}
        self._steady: dict[Tensor, int] = {}  # where it is more than STEADY
        self._missed: dict[int, dict[Tensor, int]] = {}  # by stratum, the batches until a miss is forgotten

    def note(self, stratum: int, params: Iterable[Tensor]) -> None:
        """Look at the gradients of an update from `stratum`."""
        missing = [param for param in params if param.grad is None]
        lately = self._missed.get(stratum)
        if lately is not None and not (missing or lately or self.frozen):
            return
        for param, age in self.frozen.items():
            if param.grad is not None and age < STEADY * len(self._missed):
                self._steady[param] = 4 * self._steady.get(param, STEADY)
        self.frozen = {
            param: self.frozen.get(param, 0) + 1
            for param in missing
            if param in self.frozen or (lately is not None and param not in lately)
        }
        remembered = {param: wait - 1 for param, wait in (lately or {}).items() if wait > 1}
        self._missed[stratum] = remembered | {param: self._steady.get(param, STEADY) for param in missing}

    def state_dict(self, params: Sequence[Tensor]) -> dict[str, Any]:
        place_of = {param: place for place, param in enumerate(params)}

        def by_place(counts: dict[Tensor, int]) -> dict[int, int]:
            return {place_of[param]: count for param, count in counts.items()}

        missed = {stratum: by_place(waits) for stratum, waits in self._missed.items()}
        return {"frozen_for": by_place(self.frozen), "steady": by_place(self._steady), "missed": missed}

    def load_state_dict(self, state: dict[str, Any], params: Sequence[Tensor]) -> None:
        """Format 2 has none of this, and starts as a run does."""

        def by_param(counts: dict[int, int]) -> dict[Tensor, int]:
            return {params[place]: count for place, count in counts.items()}

        self.frozen = by_param(state.get("frozen_for", {}))
        self._steady = by_param(state.get("steady", {}))
        self._missed = {stratum: by_param(waits) for stratum, waits in state.get("missed", {}).items()}


def reached_entries(
    params: Sequence[Tensor], gradients: Gradients, states: Sequence[dict[str, Tensor]], at_first_zero: bool
) -> dict[Tensor, Tensor]:
    """Take in the gradients. Return for each parameter a tensor that is 1 where it may move, and 0 where it is masked.

    An entry with a zero gradient may move only while it has patience. It gets that from a gradient, and loses it round
    by round, or at once if its weight is zero too. With `at_first_zero` it gets it only from a gradient that has come
    back from zero, so a new mask holds at once, and so does a ReLU unit that is off for the first time.

    On a CPU a parameter whose gradient has no zero is left out. From any other device nothing is read.
    """
    shares = [local(param) for param in params]
    kept = ([local(state[name]) for state in states] for name in MASK_NAMES)
    reached: dict[int, Tensor] = {}
    for weights, gradient, was_zero, patience in vectors(shares, _with_zeros(gradients, shares), *kept):
        # Lists have no logical operators. So on ones and zeros a product is "and", and a sum cut at 1 is "or".
        has_gradient = _is_nonzero(gradient, like=patience)
        may_gain = was_zero if at_first_zero else has_gradient
        patience.addcmul_(may_gain, has_gradient, value=PATIENCE).clamp_max_(PATIENCE)
        if _is_known_to_be_full(has_gradient):
            was_zero.zero_()
            continue
        was_zero.copy_(has_gradient).mul_(-1).add_(1)
        is_unpruned = _either(_is_nonzero(weights, like=patience), has_gradient)
        patience.mul_(is_unpruned)
        may_move = _either(has_gradient, patience)
        if isinstance(may_move, TensorList):  # a launch takes one dtype
            may_move = (weights * 0).copy_(may_move)
        reached.update(zip(map(id, tensors_of(weights)), tensors_of(may_move), strict=True))
    return {param: reached[id(share)] for param, share in zip(params, shares, strict=True) if id(share) in reached}


def _either(spare: Vector, other: Vector) -> Vector:
    """The result is written over `spare`."""
    return spare.add_(other).clamp_max_(1)


def _is_known_to_be_full(ones: Vector) -> bool:
    return isinstance(ones, Tensor) and (not ones.numel() or ones.min().item() == 1)


def apply_mask(vector: Vector, reached: Vector) -> None:
    """A CPU converts an int8 factor before it multiplies, so a large one goes in pieces that stay in the cache."""
    if isinstance(vector, TensorList) or vector.numel() <= _PIECE:
        vector.mul_(reached)
        return
    height = max(1, len(vector) * _PIECE // vector.numel())
    for piece, of_piece in zip(vector.split(height), reached.split(height), strict=True):
        piece.mul_(of_piece)


def end_round(states: Iterable[dict[str, Tensor]]) -> None:
    """Call this whenever all strata have come once more."""
    for (patience,) in vectors([local(state["patience"]) for state in states if "patience" in state]):
        patience.add_(-1).clamp_(0, PATIENCE)


def _with_zeros(gradients: Gradients, shares: list[Tensor]) -> list[Tensor]:
    """Off the CPU the missing ones are made in one call, however many they are."""
    missing = [share for share, gradient in zip(shares, gradients, strict=True) if gradient is None]
    zeros = iter(torch._foreach_mul(missing, 0) if missing else ())
    return [next(zeros) if gradient is None else gradient for gradient in gradients]


def _is_nonzero(vector: Vector, like: Vector) -> Vector:
    """Return ones and zeros as int8, which `like` is."""
    if isinstance(vector, Tensor):
        return vector.bool().view(torch.int8)
    signs = torch._foreach_abs(vector.tensors)
    torch._foreach_sign_(signs)
    return (like * 0).copy_(TensorList(signs))
