"""Fine-tune a pretrained ResNet-18 on one-class batches, with each way out of BatchNorm and with none.

python -m benchmarks.batch_norm --root DIR

It needs timm, and downloads timm/resnet18.a1_in1k. The convolutions of its last stage stay frozen, to save
time. The optimizer is Adam under StratifiedOptimization. Each way's step size is searched on validation images with
the first seed, and then scored on test images with all seeds.
"""

import argparse
import copy
import logging
import statistics
import warnings
from functools import cache, partial

import timm
import torch
from lightning.pytorch import LightningModule, Trainer
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset, default_collate

from benchmarks.direction import best_step
from lightning_ssag import (
    MNISTDataModule,
    StratifiedClassDataModule,
    StratifiedOptimization,
    freeze_batch_norm,
    replace_batch_norm,
)

# What is done to the network, and the data module's settings.
WAYS = {
    "mixed batches and no table": (None, {"sampling": "mixed"}),
    "BatchNorm left in training mode": (None, {}),
    "groups=2": (None, {"groups": 2}),
    "freeze_batch_norm": (freeze_batch_norm, {}),
    "replace_batch_norm": (replace_batch_norm, {}),
    "freeze_batch_norm, mixed batches": (freeze_batch_norm, {"sampling": "mixed"}),
    "replace_batch_norm, mixed batches": (replace_batch_norm, {"sampling": "mixed"}),
}


class FineTuning(LightningModule):
    def __init__(self, network, lr):
        super().__init__()
        self.network, self.lr = network, lr

    def training_step(self, batch, batch_idx):
        return cross_entropy(self.network(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], self.lr, fused=True)
        decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, self.trainer.max_steps)
        return [optimizer], [{"scheduler": decay, "interval": "step"}]


def some_images(dataset, count):
    chosen = torch.randperm(len(dataset), generator=torch.Generator().manual_seed(0))[:count]
    images, labels = default_collate([dataset[index] for index in chosen.tolist()])
    return TensorDataset(images.expand(-1, 3, -1, -1), labels)


def train(pretrained, dataset, way, lr, seed, updates):
    change, options = way
    torch.manual_seed(seed)
    network = copy.deepcopy(pretrained).train()
    network.reset_classifier(10)
    for param in network.layer4.parameters():
        param.requires_grad_(param.dim() == 1)
    if change:
        change(network)
    Trainer(
        max_steps=updates,
        callbacks=[] if "sampling" in options else [StratifiedOptimization(allow_batch_norm=True)],
        barebones=True,
    ).fit(FineTuning(network, lr), StratifiedClassDataModule(dataset, batch_size=20, seed=seed, **options))
    return network.eval()


@torch.no_grad()
def accuracy(network, dataset):
    images, labels = dataset.tensors
    predictions = torch.cat([network(part).argmax(dim=1) for part in images.split(100)])
    return 100 * (predictions == labels).float().mean().item()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--root", default="data")
    parser.add_argument("--updates", type=int, default=150)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    splits = MNISTDataModule(arguments.root).splits
    training, validation, test = map(some_images, (splits.train, splits.val, splits.test), (2000, 300, 1000))
    pretrained = timm.create_model("resnet18.a1_in1k", pretrained=True)
    print("| way | lr | mean test accuracy, % | each seed |\n|---|---|---|---|")
    for name in arguments.ways:
        way = WAYS[name]
        middle = 0.001 / 9 if way[0] is freeze_batch_norm else 0.001  # nothing rescales a frozen network's activations
        run = cache(partial(train, pretrained, training, way, updates=arguments.updates))
        lr = best_step(lambda lr, run=run: accuracy(run(lr, 0), validation), middle, most=4)
        results = [accuracy(run(lr, seed), test) for seed in range(arguments.seeds)]
        each = ", ".join(f"{result:.1f}" for result in results)
        print(f"| {name} | {lr:.1g} | {statistics.mean(results):.1f} | {each} |", flush=True)


if __name__ == "__main__":
    main()
