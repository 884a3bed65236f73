"""Clipping a batch's gradient before it enters the table, in a form that a compiled block can use too."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

ClipAlgorithm = Literal["norm", "value"]


def clip(gradients: Sequence[Tensor], limit: float, algorithm: ClipAlgorithm) -> None:
    """As `torch.nn.utils.clip_grad_norm_` and `clip_grad_value_`, which take parameters."""
    if algorithm == "value":
        for gradient in gradients:
            gradient.clamp_(-limit, limit)
        return
    factor = (limit / (torch.nn.utils.get_total_norm(gradients, foreach=False) + 1e-6)).clamp(max=1.0)
    for gradient in gradients:
        gradient.mul_(factor)
