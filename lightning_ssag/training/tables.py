"""Joining a table to the data's strata, and finding it again."""

import torch
from lightning.pytorch import Trainer

from lightning_ssag.optim.base import DirectionOptimizer
from lightning_ssag.optim.memory import free_bytes
from lightning_ssag.optim.saga import SAGA
from lightning_ssag.optim.ssag import SAG
from lightning_ssag.optim.table import GradientTable
from lightning_ssag.optim.tabled import TableOptimizer
from lightning_ssag.training.feeds import Feed, LoaderFeed, SamplerFeed


def find_rule(trainer: Trainer) -> DirectionOptimizer | None:
    """The one optimizer of this package in a run, whether the Trainer or a callback keeps it."""
    rules = [*trainer.optimizers, *(getattr(callback, "rule", None) for callback in trainer.callbacks)]  # type: ignore[attr-defined]
    return next((rule for rule in rules if isinstance(rule, DirectionOptimizer)), None)


def find_table(trainer: Trainer) -> GradientTable | None:
    rule = find_rule(trainer)
    return rule.table if isinstance(rule, TableOptimizer) else None


def bind_table(rule: TableOptimizer, feed: Feed) -> None:
    """Give the rule the number of strata, their weights and their probabilities, or refuse batches that have none."""
    name = type(rule).__name__
    if feed.sampling == "mixed":
        raise ValueError(
            f"{name} needs batches that each come from one stratum, and these are mixed. Give your dataset to "
            "StratifiedClassDataModule (with sampling='class'), or say where your own batches come from with "
            "StratifiedOptimization(stratum_of=..., num_strata=...)."
        )
    if isinstance(rule, SAG) and isinstance(feed, SamplerFeed) and feed.sampling != "sample":
        raise ValueError("SAG has a row for each sample. Set the data's sampling to 'sample', or use SSAG.")
    if rule.table.num_strata not in (0, feed.num_strata):
        raise ValueError(
            f"{name} was built for {rule.table.num_strata} strata, but the data has {feed.num_strata}. "
            "Leave out num_strata and weights: they are read from the data."
        )
    if isinstance(feed, SamplerFeed) and feed.sampler.order == "adaptive":
        if not isinstance(rule, SAGA) or not isinstance(feed, LoaderFeed):
            raise ValueError(
                "order='adaptive' needs SAGA (method='saga', or direction='unbiased') and StratifiedClassDataModule. "
                "Use those, or choose another order."
            )
        rule.adaptive = True
    weights = rule.table.weights if rule.has_own_weights else feed.weights()
    rule.set_strata(feed.num_strata, weights, feed.probabilities() or rule.probabilities or None)
    rule.table.by_sample = feed.sampling == "sample"
    # Now, before any rank has taken its part.
    if (processes := feed.trainer.num_devices) > 1 and (free := free_bytes(torch.device("cpu"))) is not None:
        rule.table.host_allowance = free // processes


def adapt_probabilities(rule: TableOptimizer, feed: Feed) -> None:
    """Between two epochs of an adaptive schedule, hand SAGA's new probabilities to the sampler."""
    if isinstance(rule, SAGA) and rule.adaptive and isinstance(feed, LoaderFeed) and feed.loader.position == 0:
        feed.loader.sampler.adapt(feed.loader.epoch, rule.adapt_probabilities())
        rule.set_probabilities(feed.probabilities())  # by the same route as after a resume, to the last bit
