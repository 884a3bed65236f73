"""Drawing random numbers without using them up."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def forked_randomness(device: torch.device) -> Iterator[None]:
    """Afterwards the global generators are as before: Python's, NumPy's, and torch's on the CPU and on `device`."""
    accelerators = [] if device.type in ("cpu", "meta") else [device]
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cpu"):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
