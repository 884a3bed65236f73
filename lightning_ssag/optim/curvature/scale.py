"""The one number s by which each H_j is multiplied. Noise shows the shape of a curvature, but not its size."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_ssag.optim.curvature.thin import finite

GAIN = 0.6  # the share of the measured curvature that is used
MEMORY = 0.75  # what is left of the evidence, at each return


class Scale(NamedTuple):
    """s, and its evidence: how the sources' slopes have risen along their moves, in truth and by H_j alone."""

    value: Tensor
    evidence: Tensor

    @classmethod
    def unknown(cls) -> "Scale":
        return cls(torch.zeros((), device="cpu"), torch.zeros(2, device="cpu"))

    def fitted(self, found: Sequence[Tensor]) -> "Scale":
        """Take in each layer's evidence."""
        if not found:
            return self
        latest = finite(total_of(found))
        evidence = latest + MEMORY * self.evidence.to(latest)
        real, modelled = evidence
        earlier = self.value.to(latest)
        value = (GAIN * real / modelled).clamp(min=earlier / 4)  # noise can even make it negative
        return Scale(torch.where(value < torch.inf, value, earlier), evidence)


def total_of(tensors: Sequence[Tensor]) -> Tensor:
    """The layers may be on several devices."""
    return torch.stack([tensor.to(tensors[0]) for tensor in tensors]).sum(dim=0)
