"""Lightning ships twice, as `lightning.pytorch` and `pytorch_lightning`, and each Trainer knows only its own classes."""

from typing import TYPE_CHECKING

import lightning.pytorch

try:
    import pytorch_lightning
except ImportError:
    _BASES: tuple[type, ...] = (lightning.pytorch.Callback,)
else:
    _BASES = (lightning.pytorch.Callback, pytorch_lightning.Callback)

if TYPE_CHECKING:
    Callback = lightning.pytorch.Callback
else:

    class Callback(*_BASES):
        """A callback that either Trainer accepts."""
