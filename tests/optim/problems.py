"""A small least-squares problem with unequal strata, and one way to drive every optimizer on it."""

import io
from contextlib import contextmanager

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_ssag import SVRG, WhitenedSSAG
from lightning_ssag._common import tensor_lists as lists
from lightning_ssag.optim import rule, whitened
from lightning_ssag.optim.methods import METHODS

SIZES = [2, 3, 7]
WEIGHTS = [size / sum(SIZES) for size in SIZES]
# Every rule in the table of methods. Those that precondition each layer's matrix are tested on networks instead.
TABLE_OPTIMIZERS = {
    name: method.build
    for name, method in METHODS.items()
    if method.keeps_table and not issubclass(method.optimizer, WhitenedSSAG)
}
OPTIMIZERS = {**TABLE_OPTIMIZERS, "svrg": SVRG}


class LeastSquares:
    def __init__(self, dtype=torch.float64, device="cpu"):
        generator = torch.Generator().manual_seed(0)
        self.inputs = torch.randn(sum(SIZES), 3, generator=generator).to(device, dtype)
        self.targets = torch.randn(sum(SIZES), generator=generator).to(device, dtype)
        self.params = [torch.zeros(shape, dtype=dtype, device=device, requires_grad=True) for shape in (3, ())]

    def build(self, name, params=None, **settings):
        strata = {} if name == "svrg" else {"num_strata": len(SIZES), "weights": WEIGHTS}
        return OPTIMIZERS[name](params or self.params, **{"lr": 0.05, **strata, **settings})

    def backward(self, stratum=None):
        errors = self.inputs @ self.params[0] + self.params[1] - self.targets
        loss = (errors if stratum is None else errors.split(SIZES)[stratum]).square().mean() / 2
        loss.backward()
        return loss

    def update(self, optimizer, number):
        stratum = number % len(SIZES)
        optimizer.zero_grad()
        if not isinstance(optimizer, SVRG):
            return optimizer.step(lambda: self.backward(stratum), stratum=stratum)
        if number % 6 == 0:
            optimizer.snapshot(self.backward)
        return optimizer.step(lambda: self.backward(stratum))

    def train(self, optimizer, stop, start=0):
        for number in range(start, stop):
            self.update(optimizer, number)
        return torch.cat([param.detach().flatten() for param in self.params])

    def optimum(self, weight_decay=0.0):
        design = torch.cat([self.inputs, torch.ones_like(self.targets)[:, None]], dim=1)
        hessian = design.T @ design / len(design) + weight_decay * torch.eye(4, dtype=design.dtype)
        return torch.linalg.solve(hessian, design.T @ self.targets / len(design))


class Noisy:
    """Parameters of several kinds, whose gradient pulls towards a noisy centre for each stratum."""

    SHAPES = ((12, 20), (12,), (8, 4, 2, 2), (), (3, 2))

    def __init__(self, dtype=torch.float64, device="cpu"):
        self.params = [torch.ones(shape, dtype=dtype, device=device) for shape in self.SHAPES]
        self.params[2] = self.params[2].contiguous(memory_format=torch.channels_last)
        for param in self.params:
            param.requires_grad_()

    def backward(self, stratum, update):
        """The last parameter is a head of stratum 0's own."""
        centres, noise = torch.Generator().manual_seed(stratum), torch.Generator().manual_seed(1000 + update)
        for param in self.params:
            centre = torch.randn(param.shape, generator=centres) + torch.randn(param.shape, generator=noise) / 10
            param.grad = torch.empty_like(param).copy_(param.detach() - centre.to(param))
        if stratum:
            self.params[-1].grad = None

    def train(self, optimizer, stream, start=0):
        for update, stratum in list(enumerate(stream))[start:]:
            self.backward(stratum, update)
            optimizer.step(stratum=stratum)
        return self.weights()

    def weights(self):
        return torch.cat([param.detach().flatten() for param in self.params])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@contextmanager
def as_off_the_cpu():
    """The CPU takes the route of every other device."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (lists, rule, whitened):
            patch.setattr(module, "runs_in_lists", lambda tensors: bool(tensors))
        yield


class Calls(TorchDispatchMode):
    """Every operator that is called, views too."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.namespace != "profiler":
            self.seen.append((function, args))
        return function(*args, **(kwargs or {}))
