"""Updates a second against a plain Lightning loop, and the time of a step against SGD with momentum.

    python -m benchmarks.speed [updates] [step]

Times are CPU seconds on one thread (wall seconds on CUDA), so that other work on the machine matters less. The
contenders take turns, and each one's median round counts.
"""

import logging
import statistics
import sys
import time
import warnings

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from lightning_ssag import MLP, SSAG, SSAGClassifier, StratifiedClassDataModule

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
ROUNDS = 3
UPDATES = 1000  # timed, in each round
WARM_UP = 200  # updates before the clock starts; compiling happens in these


def now():
    if DEVICE.type == "cpu":
        return time.process_time()
    torch.cuda.synchronize()
    return time.perf_counter()


class PlainModule(LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def training_step(self, batch, batch_idx):
        loss = cross_entropy(self.network(batch[0]), batch[1])
        self.log("train/loss", loss)
        return loss

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-3, momentum=0.9)


class Stopwatch(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == WARM_UP:
            self.start = now()
        elif trainer.global_step == WARM_UP + UPDATES:
            self.seconds = now() - self.start


def fit_seconds(module, **data):
    stopwatch = Stopwatch()
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(max_steps=WARM_UP + UPDATES, devices=1, callbacks=[stopwatch], **quiet).fit(module, **data)
    return stopwatch.seconds


def ssag_seconds(dataset, batch_size, block_size, compile=False):
    data = StratifiedClassDataModule(dataset, batch_size=batch_size, block_size=block_size)
    return fit_seconds(SSAGClassifier(MLP(), lr=1e-3, compile=compile), datamodule=data)


def bare_seconds(dataset, batch_size):
    network, (inputs, targets) = MLP().to(DEVICE), (tensor[:batch_size].to(DEVICE) for tensor in dataset.tensors)
    start = now()
    for _ in range(UPDATES):
        network.zero_grad()
        cross_entropy(network(inputs), targets).backward()
    return now() - start


def medians(contenders, rounds):
    results = [[run() for run in contenders] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


def report_updates():
    dataset = TensorDataset(torch.randn(64_000, 1, 32, 32), torch.arange(64_000) % 10)
    print("| batch | plain Lightning | SSAG, no blocks | blocks of 100 | compiled | bare passes |\n|" + "---|" * 6)
    for size in (1, 20, 64):
        seconds = medians(
            [
                lambda n=size: fit_seconds(PlainModule(MLP()), train_dataloaders=DataLoader(dataset, n, shuffle=True)),
                lambda n=size: ssag_seconds(dataset, n, block_size=1),
                lambda n=size: ssag_seconds(dataset, n, block_size=100),
                lambda n=size: ssag_seconds(dataset, n, block_size=100, compile=True),
                lambda n=size: bare_seconds(dataset, n),
            ],
            ROUNDS,
        )
        print(f"| {size} |", *(f"{UPDATES / each:,.0f} ({seconds[0] / each:.1f}×) |" for each in seconds), flush=True)


def step_seconds(step, count):
    start = now()
    for update in range(count):
        step(update)
    return (now() - start) / count


def report_step():
    print("| parameters | C | SGD with momentum | SSAG | ratio |\n|" + "---|" * 5)
    for width, layers in ((500, 4), (1000, 11)):
        for num_strata in (10, 100):
            params = list(MLP(width, [width] * (layers - 1), width).to(DEVICE).parameters())
            for param in params:
                param.grad = torch.randn_like(param)
            peer = torch.optim.SGD(params, lr=1e-3, momentum=0.9, foreach=True)
            ours = SSAG(params, lr=1e-3, num_strata=num_strata)
            steps = [lambda _, peer=peer: peer.step(), lambda t, o=ours, c=num_strata: o.step(stratum=t % c)]
            count = max(num_strata, 300 // layers)  # whole rounds, so that no row is still in the cache
            for step in steps:
                step_seconds(step, 1)
            theirs, own = medians([lambda step=step, n=count: step_seconds(step, n) for step in steps], 5)
            # The table is summed afresh less often than a round lasts, so add each step's share of that.
            own += step_seconds(lambda _, o=ours: o.table.sum_afresh(), 1) / ours.table.summing_interval
            size = sum(param.numel() for param in params)
            times = f"{theirs * 1e3:.2f} ms | {own * 1e3:.2f} ms"
            print(f"| {size / 1e6:.0f}M | {num_strata} | {times} | {own / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["updates", "step"]:
        {"updates": report_updates, "step": report_step}[part]()
