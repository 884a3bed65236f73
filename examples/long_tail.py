"""Classes of 1,000, 100 and 10 samples. The objective decides whether a rare class counts as much as a common one."""

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import nn
from torch.utils.data import TensorDataset

from lightning_ssag import SSAGClassifier, StratifiedClassDataModule


def overlapping_classes(sizes):
    labels = torch.repeat_interleave(torch.tensor(sizes))
    return TensorDataset(torch.randn(len(labels), 3) + 1.5 * torch.eye(3)[labels], labels)


seed_everything(0)
train, test = overlapping_classes([1000, 100, 10]), overlapping_classes([2000, 200, 20])

results = {}
for objective in ("mean", "balanced"):
    model = SSAGClassifier(nn.Linear(3, 3), lr=0.1, method="damped", lr_decay=0.5)
    data = StratifiedClassDataModule(train, test=test, batch_size=10, objective=objective, eval_batch_size=500)
    trainer = Trainer(max_epochs=2, logger=False, enable_checkpointing=False)
    trainer.fit(model, datamodule=data)
    (results[objective],) = trainer.test(model, datamodule=data, verbose=False)

for objective, scores in results.items():
    print(f"{objective}: accuracy {scores['test/accuracy']:.2f}, balanced {scores['test/balanced_accuracy']:.2f}")
