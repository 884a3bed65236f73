"""The problems: for each the data, the network and the order in which its sources are visited."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import torch
from torch import nn

from benchmarks.suite import data, pretrained
from benchmarks.suite.data import Data, Folders
from benchmarks.suite.networks import CharacterTransformer, perceptron, watch_cnn


@dataclass(frozen=True)
class Problem:
    """A round visits every source once, and a visit is `visit` updates on batches of that source alone.

    Attributes:
        task: Names the data and the network, in `TASKS`.
        shuffled: Each round has a new order of the sources.
        uneven: The visits of a round differ in length, by up to eight times. `visit` is their mean.
        batch_norm_rows: BatchNorm's statistics get rows, under every method whose batches come from one source.
        methods: Those that run on it.
        on_request: It is slow and needs a download, so it runs only when it is named.
        first_powers: By method: its search for a learning rate starts at 2 to this power. That only saves time.

    Example:
        >>> problem = PROBLEMS["sites_100"]
        >>> problem.visits(num_sources=5, seed=0)[:6], problem.network(seed=0)[0]
        ([0, 1, 2, 3, 4, 0], Linear(in_features=196, out_features=120, bias=True))
    """

    title: str
    task: str
    visit: int
    rounds: int
    batch_size: int = 64
    shuffled: bool = False
    uneven: bool = False
    batch_norm_rows: bool = True
    methods: tuple[str, ...] = ()
    on_request: bool = False
    seeds: int = 3
    first_powers: Mapping[str, int] = field(default_factory=dict)

    @property
    def free_to_mix(self) -> bool:
        """With visits of one update the peers get ordinary mixed batches."""
        return self.visit == 1

    def data(self, folders: Folders) -> Data:
        """`.train`, `.val` and `.test`, each with `.inputs`, `.targets` and `.sources`."""
        return _load(TASKS[self.task][0], folders)

    def network(self, seed: int) -> nn.Module:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return TASKS[self.task][1]()

    def visits(self, num_sources: int, seed: int) -> list[int]:
        """The source of each visit."""
        if not self.shuffled:
            return list(range(num_sources)) * self.rounds
        generator = torch.Generator().manual_seed(seed)
        return torch.cat([torch.randperm(num_sources, generator=generator) for _ in range(self.rounds)]).tolist()

    def schedule(self, num_sources: int, seed: int) -> np.ndarray:
        """The source of each update."""
        if not self.uneven:
            return np.repeat(self.visits(num_sources, seed), self.visit)
        shares = 8 ** np.random.default_rng(seed).random((self.rounds, num_sources))
        ends = np.cumsum(shares / shares.mean(axis=1, keepdims=True) * self.visit).round().astype(int)
        return np.repeat(self.visits(num_sources, seed), np.diff(ends, prepend=0))


@lru_cache(maxsize=2)
def _load(reader: Callable[[Folders], Data], folders: Folders) -> Data:
    return reader(folders)


TASKS: dict[str, tuple[Callable[[Folders], Data], Callable[[], nn.Module]]] = {
    "digits": (data.digits, partial(perceptron, 784, 120, 10)),
    "digit_pairs": (data.digit_pairs, partial(perceptron, 196, 120, 10)),
    "skewed_digits": (data.skewed_digits, partial(perceptron, 196, 120, 10)),
    "letters": (data.letters, partial(perceptron, 16, 120, 26)),
    "languages": (data.languages, CharacterTransformer),
    "watches": (data.watches, watch_cnn),
    "flights": (data.flights, partial(perceptron, 7, 64, 64, data.DESTINATIONS)),
    "flights_14": (partial(data.flights, airlines=14), partial(perceptron, 7, 64, 64, data.DESTINATIONS)),
    "rodents": (data.rodents, partial(perceptron, 6, 64, 64, data.SPECIES)),
    "resnet": (pretrained.digit_images, pretrained.resnet),
    "lora": (pretrained.topics, pretrained.LoraClassifier),
}

_OURS = ("curved", "whitened")
_STANDARD = (*_OURS, "curved_under_adam", "curved_under_soap", "adam", "rms", "soap", "fedcurv")
_STANDARD += ("pooled_adam", "pooled_soap")
_FEDERATED = ("fedavg", "scaffold")
_ABLATIONS = ("without_gradient", "without_curvature", "without_either", "without_preconditioner")
_FEW = (*_OURS, "curved_under_adam", "adam", "soap", "pooled_adam")

_SITES = Problem("MNIST, two digits a site", "digit_pairs", visit=100, rounds=10, methods=_STANDARD)

PROBLEMS = {
    "sites_100": replace(
        _SITES,
        methods=(*_STANDARD, *_FEDERATED, *_ABLATIONS, "replay", "muon", "average_under_sgd"),
        first_powers={
            "adam": -11,
            "rms": -13,
            "soap": -10,
            "whitened": -10,
            "curved": -11,
            "curved_under_adam": -10,
            "curved_under_soap": -10,
            "pooled_adam": -7,
            "muon": -11,
        },
    ),
    "sites_uneven": replace(
        _SITES,
        shuffled=True,
        uneven=True,
        first_powers={
            "adam": -11,
            "rms": -12,
            "soap": -10,
            "whitened": -10,
            "curved": -12,
            "curved_under_adam": -11,
            "curved_under_soap": -11,
            "pooled_adam": -7,
        },
    ),
    "sites_500": replace(
        _SITES,
        visit=500,
        rounds=4,
        first_powers={
            "adam": -16,
            "rms": -16,
            "soap": -10,
            "whitened": -12,
            "curved": -14,
            "curved_under_adam": -13,
            "curved_under_soap": -12,
            "fedcurv": -12,
        },
    ),
    "sites_skewed": replace(_SITES, title="MNIST, skewed shares", task="skewed_digits", first_powers={"curved": -10}),
    "watches": Problem(
        "Watches by person, CNN",
        "watches",
        visit=100,
        rounds=4,
        batch_size=32,
        methods=(*_STANDARD, "replay"),
        first_powers={"curved_under_adam": -7, "curved_under_soap": -8, "pooled_adam": -6, "pooled_soap": -7},
    ),
    "languages": Problem(
        "Text by language, transformer",
        "languages",
        visit=50,
        rounds=6,
        batch_size=12,
        methods=(*_STANDARD, "replay"),
        first_powers={"curved": -8, "curved_under_adam": -8, "curved_under_soap": -8},
    ),
    "flights": Problem(
        "Flights by airline",
        "flights",
        visit=100,
        rounds=8,
        methods=(*_STANDARD, *_ABLATIONS, "scaffold", "replay"),
        first_powers={
            "whitened": -10,
            "curved": -7,
            "curved_under_adam": -7,
            "curved_under_soap": -7,
            "pooled_adam": -6,
            "pooled_soap": -6,
        },
    ),
    "flights_14": Problem(
        "Flights, with six small airlines more",
        "flights_14",
        visit=100,
        rounds=6,
        methods=(*_FEW, "rms", "pooled_soap"),
        first_powers={"whitened": -10, "curved": -7, "curved_under_adam": -7, "pooled_adam": -6, "pooled_soap": -6},
    ),
    "rodents": Problem("Rodents by plot", "rodents", visit=50, rounds=4, batch_size=32, methods=_STANDARD),
    "runs": Problem(
        "MNIST, one digit at a time",
        "digits",
        visit=20,
        rounds=15,
        methods=(*_STANDARD, "shuffle_buffer"),
        first_powers={"adam": -11, "rms": -10, "soap": -10, "pooled_soap": -9},
    ),
    "resnet": Problem(
        "Pretrained ResNet-18, two digits a site",
        "resnet",
        visit=32,
        rounds=4,
        batch_size=16,
        methods=_FEW,
        on_request=True,
        seeds=2,
        first_powers={"adam": -13, "soap": -11, "curved": -11, "whitened": -11, "curved_under_adam": -10},
    ),
    "lora": Problem(
        "Pretrained MiniLM with LoRA, two topics a source",
        "lora",
        visit=32,
        rounds=4,
        batch_size=8,
        methods=_FEW,
        on_request=True,
        seeds=2,
        first_powers={"adam": -13, "soap": -12, "curved": -12, "whitened": -13, "curved_under_adam": -12},
    ),
    "mixed": Problem(
        "MNIST",
        "digits",
        visit=1,
        rounds=600,
        batch_size=20,
        methods=_OURS,
        first_powers={"curved": -11, "whitened": -11, "adam": -9, "rms": -9, "soap": -10},
    ),
    "letters_mixed": Problem(
        "Letters",
        "letters",
        visit=1,
        rounds=115,
        methods=_OURS,
        first_powers={"curved": -7, "whitened": -7, "adam": -5, "rms": -6, "soap": -7},
    ),
}
