"""Variants of the package's models."""

from typing import Any, Literal
from unittest import mock

import torch
from torch import Tensor

from lightning_ssag import DampedSSAG, SmallCNN, SSAGClassifier
from lightning_ssag.optim import damped


class NarrowCNN(SmallCNN):
    def __init__(self) -> None:
        super().__init__(image_size=28, width=8)
        self.to(memory_format=torch.channels_last)  # pooling is faster so on a CPU


class Ablated(SSAGClassifier):
    """Trains with one part of the damped rule taken out: the term d/3, or the damping, which leaves β = 1."""

    def __init__(self, without: Literal["feedback", "damping"] = "feedback", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.without = without

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        patches: dict[str, Any] = {
            "feedback": mock.patch.object(damped, "FEEDBACK", 0.0),
            "damping": mock.patch.object(DampedSSAG, "_extra", lambda *_: (1.0,)),
        }
        with patches[self.without]:
            return super().training_step(batch, batch_idx)
