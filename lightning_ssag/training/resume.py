"""What an exact resume needs beyond Lightning's checkpoint: the strata, the place in the data, the random state."""

import random
from typing import Any, Literal

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn

from lightning_ssag.formats import FORMAT_VERSION, check_format
from lightning_ssag.optim.base import restore
from lightning_ssag.optim.shards import is_sharded
from lightning_ssag.training import fit_loop
from lightning_ssag.training.feeds import Feed, LoaderFeed
from lightning_ssag.training.sharding import reshard

OnChangedStrata = Literal["refuse", "reset"]


def capture(feed: Feed, module: nn.Module, inside_update: bool) -> dict[str, Any]:
    """Call this on every rank."""
    process: dict[str, Any] = {
        "random": random_state(feed.trainer.strategy.root_device),
        "random_at_epoch_start": feed.random_state_at_epoch_start,
    }
    if inside_update:
        reshard(module)
        process["gradients"] = {name: _whole(p.grad) for name, p in module.named_parameters() if p.grad is not None}
    processes = [process] * feed.trainer.world_size
    if len(processes) > 1:
        torch.distributed.all_gather_object(processes, process)
    return {"format_version": FORMAT_VERSION, "strata": feed.names(), "feed": feed.state_dict(), "processes": processes}


def _whole(gradient: Any) -> Tensor:
    return (gradient.full_tensor() if is_sharded(gradient) else gradient).cpu()


def resume_feed(state: dict[str, Any], feed: Feed, on_changed_strata: OnChangedStrata) -> bool:
    """Call this in `on_train_start`, to put the data and the random state back in their place.

    Returns False if the strata have changed, and the table must start anew.
    """
    check_format(state, "a stratified run")
    same_strata = _compare_strata(state, feed, on_changed_strata)
    if same_strata:
        feed.load_state_dict(state["feed"])
    trainer, process = feed.trainer, _own_process(state, feed)
    device = trainer.strategy.root_device
    _set_random_state(process.get("random"), device)
    done = fit_loop.settle_restart(trainer)
    if isinstance(feed, LoaderFeed):
        if same_strata and fit_loop.was_inside_batch(trainer):
            feed.loader.step_back()
        return same_strata
    feed.random_state_at_epoch_start = process.get("random_at_epoch_start") if done else random_state(device)
    _set_random_state(feed.random_state_at_epoch_start, device)
    fit_loop.reread_epoch(trainer, done)
    if done:
        _set_random_state(process.get("random"), device)
    return same_strata


def _compare_strata(state: dict[str, Any], feed: Feed, on_changed_strata: OnChangedStrata) -> bool:
    saved, names = state["strata"], feed.names()
    if saved == names:
        return True
    gone, new = sorted(set(saved) - set(names)), sorted(set(names) - set(saved))
    difference = f"only the checkpoint has {gone[:10]}, and only the data has {new[:10]}"
    change = f"The checkpoint's strata are not the data's: {difference if gone or new else 'their order differs'}."
    if on_changed_strata == "refuse":
        raise ValueError(f"{change} To keep the weights and start a new table, set on_changed_strata='reset'.")
    rank_zero_info(f"{change} The weights are kept, and the table starts anew.")
    return False


def resume_process(state: dict[str, Any], feed: Feed, module: nn.Module) -> None:
    """Call this just before the first batch, to put back the gradients of an update that was under way."""
    reshard(module)
    saved = [process.get("gradients", {}) for process in state["processes"]]
    own = _own_process(state, feed).get("gradients")
    for name in dict.fromkeys(name for gradients in saved for name in gradients):
        param = module.get_parameter(name)
        if own is None or is_sharded(param):  # the ranks' mean, which their exchange would have come to
            gradient: Any = sum(gradients[name] for gradients in saved if name in gradients) / len(saved)
        else:
            gradient = own.get(name)
        param.grad = None if gradient is None else restore(gradient, param, param.device, gradient.dtype, copy=True)


def _own_process(state: dict[str, Any], feed: Feed) -> dict[str, Any]:
    """What this rank saved, or nothing if the number of ranks has changed."""
    processes = state["processes"]
    return processes[feed.trainer.global_rank] if len(processes) == feed.trainer.world_size else {}


def random_state(device: torch.device) -> dict[str, Any]:
    name, keys, *rest = np.random.get_state()
    state = {"cpu": torch.get_rng_state(), "python": random.getstate(), "numpy": (name, keys.tolist(), *rest)}  # type: ignore[attr-defined]
    if device.type not in ("cpu", "meta"):
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _set_random_state(state: dict[str, Any] | None, device: torch.device) -> None:
    if state is None:
        return
    torch.set_rng_state(state["cpu"].cpu())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
