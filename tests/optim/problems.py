"""A small least-squares problem with unequal strata, and one way to drive every optimizer on it."""

from functools import partial

import torch

from lightning_ssag import SAG, SAGA, SSAG, SVRG, DampedSSAG

SIZES = [2, 3, 7]
WEIGHTS = [size / sum(SIZES) for size in SIZES]
TABLE_OPTIMIZERS = {
    "ssag": SSAG,
    "sag": SAG,
    "saga": SAGA,
    "damped": DampedSSAG,
    "damped_rms": partial(DampedSSAG, rms=True),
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
