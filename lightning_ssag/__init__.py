"""SSAG and its relatives for PyTorch Lightning."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_ssag.data.binning import cluster_strata, gradient_features, quantile_strata
    from lightning_ssag.data.cifar import CIFAR10DataModule
    from lightning_ssag.data.datamodule import StratifiedClassDataModule
    from lightning_ssag.data.folder import ImageFolderDataModule
    from lightning_ssag.data.mnist import MNISTDataModule
    from lightning_ssag.data.sampler import StratifiedBatchSampler
    from lightning_ssag.networks import MLP, SmallCNN
    from lightning_ssag.optim import SAG, SAGA, SSAG, SVRG, DampedSSAG
    from lightning_ssag.training.batch_norm import freeze_batch_norm, replace_batch_norm
    from lightning_ssag.training.callback import StratifiedOptimization
    from lightning_ssag.training.classifier import SSAGClassifier
    from lightning_ssag.training.divergence import DivergenceError
    from lightning_ssag.training.module import SSAGModule
    from lightning_ssag.training.monitor import GradientVarianceMonitor
    from lightning_ssag.variance import gradient_variance

# Names load on first use, so that the optimizers do not wait for Lightning, nor a bad flag for torchvision.
_HOMES = {
    "CIFAR10DataModule": "data.cifar",
    "DampedSSAG": "optim",
    "DivergenceError": "training.divergence",
    "GradientVarianceMonitor": "training.monitor",
    "ImageFolderDataModule": "data.folder",
    "MLP": "networks",
    "MNISTDataModule": "data.mnist",
    "SAG": "optim",
    "SAGA": "optim",
    "SSAG": "optim",
    "SSAGClassifier": "training.classifier",
    "SSAGModule": "training.module",
    "SVRG": "optim",
    "SmallCNN": "networks",
    "StratifiedBatchSampler": "data.sampler",
    "StratifiedClassDataModule": "data.datamodule",
    "StratifiedOptimization": "training.callback",
    "cluster_strata": "data.binning",
    "freeze_batch_norm": "training.batch_norm",
    "gradient_features": "data.binning",
    "gradient_variance": "variance",
    "quantile_strata": "data.binning",
    "replace_batch_norm": "training.batch_norm",
}

__all__ = [
    "MLP",
    "SAG",
    "SAGA",
    "SSAG",
    "SVRG",
    "CIFAR10DataModule",
    "DampedSSAG",
    "DivergenceError",
    "GradientVarianceMonitor",
    "ImageFolderDataModule",
    "MNISTDataModule",
    "SSAGClassifier",
    "SSAGModule",
    "SmallCNN",
    "StratifiedBatchSampler",
    "StratifiedClassDataModule",
    "StratifiedOptimization",
    "cluster_strata",
    "freeze_batch_norm",
    "gradient_features",
    "gradient_variance",
    "quantile_strata",
    "replace_batch_norm",
]

# As Lightning does: speak up by default, and defer to an application that has set up logging.
_log = logging.getLogger(__name__)
_log.setLevel(logging.INFO)
if not logging.getLogger().hasHandlers():
    _log.addHandler(logging.StreamHandler())
    _log.propagate = False


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
