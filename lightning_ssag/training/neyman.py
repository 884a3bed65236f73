"""Neyman allocation: between epochs, measure how much each class's gradients spread."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from lightning_ssag.training.feeds import Feed, LoaderFeed
from lightning_ssag.variance.engine import measure

if TYPE_CHECKING:
    from lightning_ssag.training.module import SSAGModule

SAMPLES_PER_CLASS = 32


def adapt_allocation(module: "SSAGModule", feed: Feed) -> None:
    if feed.sampling != "neyman" or not isinstance(feed, LoaderFeed) or feed.loader.position != 0:
        return
    loader, sampler = feed.loader, feed.loader.sampler
    random = np.random.default_rng((sampler.seed, 3, loader.epoch))
    members = [
        torch.from_numpy(random.choice(indices, min(len(indices), SAMPLES_PER_CLASS), replace=False))
        for indices in sampler.schedule.members
    ]
    found = measure(
        module,
        lambda indices: module.loss(module.to_training_device(loader.fetch(indices))),
        members,
        class_sizes=sampler.classes.sizes.tolist(),
        keeps_order=loader.keeps_order,
    )
    module.gradient_evaluations += sum(map(len, members))
    deviations = found.class_within.sqrt().nan_to_num(0, 0).tolist()
    sampler.adapt(loader.epoch, module.trainer.strategy.broadcast(deviations))
