"""What turns an update X into B^(−1/2)·X·A^(−1/2), with the sources' mean factors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_ssag.optim.curvature.layer import LayerStack
from lightning_ssag.optim.step.whitening import Shrinkage, Sides, matrix_shape

_INPUTS, _OUTPUTS = 0, 1  # in `LayerStack.roots`


class Preconditioner:
    """Holds for one visit. A side that has no root stays as it is."""

    def __init__(self, layers: Sequence[LayerStack]) -> None:
        self._places = {
            param: (layer.roots, place % layer.count) for layer in layers for place, param in enumerate(layer.params)
        }
        self._joined: dict[tuple[int, ...], Sides] = {}

    def __call__(self, params: Sequence[Tensor]) -> Sides:
        """Return the roots for the stacked matrices of these parameters. A bias has one column."""
        key = tuple(map(id, params))
        if key not in self._joined:
            _, inputs = matrix_shape(params[0])
            self._joined[key] = Sides(self._root(params, _INPUTS) if inputs > 1 else None, self._root(params, _OUTPUTS))
        return self._joined[key]

    def _root(self, params: Sequence[Tensor], side: int) -> Shrinkage | None:
        known = {param: root for param in params if (root := self._own_root(param, side))}
        if not known:
            return None
        identity = [torch.zeros_like(tensor) for tensor in next(iter(known.values()))]
        roots = [known.get(param, identity) for param in params]
        return Shrinkage(*map(torch.stack, zip(*roots, strict=True)))

    def _own_root(self, param: Tensor, side: int) -> list[Tensor]:
        roots, place = self._places.get(param, ([], 0))
        return [tensor[place] for tensor in roots[side]] if side < len(roots) else []

    def __getstate__(self) -> dict[str, object]:
        return {"_places": self._places, "_joined": {}}  # a copy's parameters have other ids
