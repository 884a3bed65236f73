"""Lightning ships twice, as `lightning.pytorch` and `pytorch_lightning`, and a Trainer knows only its own classes."""

from typing import TYPE_CHECKING

import lightning.pytorch

from lightning_ssag.data.compat import pytorch_lightning

if TYPE_CHECKING or pytorch_lightning is None:
    Callback = lightning.pytorch.Callback
else:

    class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):
        """A callback that either Trainer accepts."""


def has_callback(trainer: lightning.pytorch.Trainer, *names: str) -> bool:
    """Whether the Trainer has one of these Lightning callbacks. By name, so that both packages' classes match."""
    return any(cls.__name__ in names for callback in trainer.callbacks for cls in type(callback).__mro__)  # type: ignore[attr-defined]
