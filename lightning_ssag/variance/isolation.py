"""Lets a module run forward and backward passes that leave no trace in it."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from lightning_ssag.randomness import forked_randomness

_BOOKKEEPING = frozenset(vars(nn.Module())) - {"_buffers"}


@contextmanager
def isolated(module: nn.Module, device: torch.device) -> Iterator[None]:
    """Inside, BatchNorm uses its running statistics; afterwards attributes, buffers and random state are as before.

    Every other layer keeps its mode, so dropout counts as noise if the module is training.

    Raises:
        ValueError: If a BatchNorm layer has no running statistics.
    """
    with ExitStack() as stack:
        stack.enter_context(forked_randomness(device))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if "torch._dynamo" in sys.modules:  # else nothing is compiled, and importing it takes seconds
            # New batch sizes would recompile the code that training runs.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        for name, layer in module.named_modules():
            _work_on_copies(layer, stack)
            if isinstance(layer, _BatchNorm):
                if layer.running_mean is None:
                    raise ValueError(
                        f"BatchNorm layer {name!r} has no running statistics, so its samples interact and have no "
                        "gradients of their own. Use track_running_stats=True, GroupNorm or LayerNorm."
                    )
                layer.training = False
            elif isinstance(layer, nn.RNNBase) and not layer.training:
                layer.training, layer.dropout = True, 0.0  # cuDNN has a backward pass in training mode only
        yield


def _work_on_copies(layer: nn.Module, stack: ExitStack) -> None:
    attributes = vars(layer)
    kept = dict(attributes)
    stack.callback(attributes.update, kept)
    stack.callback(attributes.clear)
    for key, value in kept.items():
        if isinstance(value, torch.Generator):
            stack.callback(value.set_state, value.get_state())
        elif key not in _BOOKKEEPING:
            attributes[key] = _copy(value)
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
        # Their forward pass rescales the weights in place.
        stack.callback(layer.weight.data.copy_, layer.weight.detach().clone())


def _copy(value: Any) -> Any:
    if type(value) is list:
        return list(value)
    if type(value) is dict:
        return {key: _copy(item) for key, item in value.items()}
    return value.clone() if type(value) is Tensor and not value.requires_grad else value
