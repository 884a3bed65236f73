"""Which of Lightning's strategies a gradient table can run under."""

from lightning.pytorch import Trainer

# By name, so that pytorch_lightning's twins match too.
_SUPPORTED = {"SingleDeviceStrategy", "DDPStrategy"}
_REFUSED = {"DeepSpeedStrategy", "SingleDeviceXLAStrategy", "XLAStrategy"}


def check_strategy(trainer: Trainer) -> None:
    lineage = {cls.__name__ for cls in type(trainer.strategy).__mro__}
    if lineage & _REFUSED or not lineage & _SUPPORTED:
        raise ValueError(f"{type(trainer.strategy).__name__} is not supported. Use a single device, or strategy='ddp'.")
