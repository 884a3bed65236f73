"""What an exact resume needs beyond Lightning's checkpoint: the strata, the place in the data, and each process's state."""

import random
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_ssag.formats import FORMAT_VERSION, check_format
from lightning_ssag.training.feeds import Feed

OnChangedStrata = Literal["refuse", "reset"]


def capture(feed: Feed, module: nn.Module, inside_update: bool) -> dict[str, Any]:
    """Call this on every rank."""
    process = _random_state(feed.trainer.strategy.root_device)
    if inside_update:
        process["gradients"] = {name: p.grad.cpu() for name, p in module.named_parameters() if p.grad is not None}
    processes = [process] * feed.trainer.world_size
    if len(processes) > 1:
        torch.distributed.all_gather_object(processes, process)
    return {"format_version": FORMAT_VERSION, "strata": feed.names(), "feed": feed.state_dict(), "processes": processes}


def resume_feed(state: dict[str, Any], feed: Feed, on_changed_strata: OnChangedStrata) -> bool:
    """Put the feed back in its place. Returns False if the strata have changed, and the table must start anew."""
    check_format(state, "a stratified run")
    saved, names = state["strata"], feed.names()
    if saved == names:
        feed.load_state_dict(state["feed"])
        return True
    gone, new = sorted(set(saved) - set(names)), sorted(set(names) - set(saved))
    difference = f"only the checkpoint has {gone[:10]}, and only the data has {new[:10]}"
    change = f"The checkpoint's strata are not the data's: {difference if gone or new else 'their order differs'}."
    if on_changed_strata == "refuse":
        raise ValueError(f"{change} To keep the weights and start a new table, set on_changed_strata='reset'.")
    rank_zero_info(f"{change} The weights are kept, and the table starts anew.")
    return False


def resume_process(state: dict[str, Any], feed: Feed, module: nn.Module) -> None:
    """Call this just before the first batch, since Lightning draws random numbers while it starts."""
    trainer, processes = feed.trainer, state["processes"]
    if len(processes) != trainer.world_size:
        return
    process, device = processes[trainer.global_rank], trainer.strategy.root_device
    torch.set_rng_state(process["cpu"].cpu())
    if device.type != "cpu" and device.type in process:
        torch.get_device_module(device).set_rng_state(process[device.type].cpu(), device)
    random.setstate(process["python"])
    np.random.set_state(process["numpy"])
    for name, gradient in process.get("gradients", {}).items():
        module.get_parameter(name).grad = gradient.to(device, copy=True)


def _random_state(device: torch.device) -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    state = {"cpu": torch.get_rng_state(), "python": random.getstate(), "numpy": (name, keys.tolist(), *rest)}  # type: ignore[attr-defined]
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state
