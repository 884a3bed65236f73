"""Which parameters make a layer, and which layers a stack."""

from collections.abc import Sequence

from torch import Tensor

from lightning_ssag._common.tensor_lists import positions_of, runs_in_lists
from lightning_ssag.optim.curvature.layer import LayerStack

_STACK_IN_CACHE = 1 << 18  # numbers, on a CPU
_STACK_ON_DEVICE = 1 << 24  # bounds the temporaries


def stacks_of(params: Sequence[Tensor]) -> list[LayerStack]:
    """A parameter that is complex or empty gets no curvature."""
    layers = _layers_of([param for param in params if param.numel() and not param.is_complex()])
    kinds = [tuple((param.shape, param.device, param.dtype) for param in layer) for layer in layers]
    stacks = []
    for places in positions_of(kinds).values():
        weight = layers[places[0]][0]
        room = _STACK_ON_DEVICE if runs_in_lists([weight]) else _STACK_IN_CACHE
        count = max(1, room // weight.numel())
        for first in range(0, len(places), count):
            members = [layers[place] for place in places[first : first + count]]
            stacks.append(LayerStack(list(zip(*members, strict=True))))
    return stacks


def _layers_of(params: Sequence[Tensor]) -> list[list[Tensor]]:
    """A vector that follows a weight tensor, and has a number for each of its outputs, is taken for its bias."""
    layers: list[list[Tensor]] = []
    for param in params:
        if layers and len(layers[-1]) == 1 and _is_bias_of(layers[-1][0], param):
            layers[-1].append(param)
        else:
            layers.append([param])
    return layers


def _is_bias_of(weight: Tensor, param: Tensor) -> bool:
    is_alike = weight.device == param.device and weight.dtype == param.dtype
    return is_alike and weight.dim() > 1 and param.shape == weight.shape[:1]
