"""The problems: for each a config, a budget, and the middle of every method's grid of step sizes."""

from dataclasses import dataclass, field, replace
from typing import Any

PEERS = ("sgd", "momentum", "momentum_0.99", "adam")
OURS = ("damped", "damped_rms", "ssag")


@dataclass(frozen=True)
class Problem:
    """Arguments of `compare`.

    Attributes:
        steps: The middle of each method's grid. A name is a built-in method, and may end in `+` and a variant.
        variants: The config keys that each variant changes.
        score: The logged metric, without its `val/` or `test/`. Step sizes are chosen on the first.
        target: The lead over the best peer that is aimed at: in points of accuracy, or as a factor in J − J*.
    """

    title: str
    model: dict[str, Any]
    data: dict[str, Any]
    updates: int
    steps: dict[str, float]
    variants: dict[str, dict[str, Any]] = field(default_factory=dict)
    score: str = "accuracy"
    seeds: int = 5
    grid: int = 3
    factor: float = 2.0
    target: float | None = None
    reads_mnist: bool = True


def _part(class_path: str, **init_args: Any) -> dict[str, Any]:
    return {"class_path": class_path, "init_args": init_args}


def _classifier(network: str, **init_args: Any) -> dict[str, Any]:
    return _part("lightning_ssag.SSAGClassifier", network=_part(f"lightning_ssag.{network}", **init_args))


def _digits(**init_args: Any) -> dict[str, Any]:
    return _part("benchmarks.suite.data.Digits", **init_args)


def _steps(*middles: float | None) -> dict[str, float]:
    """In the order of `OURS` and `PEERS`. None leaves a method out."""
    return {name: lr for name, lr in zip((*OURS, *PEERS), middles, strict=True) if lr is not None}


_SMALL_NETWORK = _classifier("MLP", inputs=784)
_LETTER_NETWORK = _classifier("MLP", inputs=16, num_classes=26)
_MIXED_STEPS = _steps(0.12, 1e-3, 0.05, 0.1, 0.012, 1e-3, 1.4e-3)
_IN_RUNS = {"batch_size": 64, "sampling": "class", "run_length": 20}

_RUNS = Problem(
    "MNIST in runs of one class",
    _SMALL_NETWORK,
    _digits(**_IN_RUNS),
    3000,
    _steps(0.1, 6e-4, 0.01, 0.03, 1.3e-3, 6e-5, 3e-4),
    target=3,
)


def _on_sources(
    title: str, head_each: bool, plain: dict[str, float], reweighted: dict[str, float], seeds: int = 5
) -> Problem:
    return Problem(
        title,
        _part("benchmarks.suite.sources.SourceClassifier", head_each=head_each),
        _part("benchmarks.suite.sources.Sources", **_IN_RUNS, objective="balanced"),
        3000,
        {**plain, **{f"{name}+reweighted": lr for name, lr in reweighted.items()}},
        {"reweighted": {"model.reweighted": True}},
        score="worst_accuracy",
        seeds=seeds,
        target=3,
    )


PROBLEMS = {
    "runs": _RUNS,
    "sources_one_head": _on_sources(
        "Four sources, one head",
        head_each=False,
        plain=_steps(0.35, 1.2e-3, 0.05, 0.06, 6e-3, 6e-4, 1e-3),
        reweighted=dict(zip(PEERS, (0.03, 6e-3, 3e-4, 2e-3), strict=True)),
    ),
    "sources_head_each": _on_sources(
        "Four sources, a head each",
        head_each=True,
        plain=_steps(0.4, 1.2e-3, None, 0.3, 0.03, 2e-3, 3e-3),
        reweighted={"momentum": 0.012, "adam": 3e-3},
        seeds=3,
    ),
    "probe": Problem(
        "A convex probe on frozen features",
        _part("benchmarks.suite.convex.SoftmaxRegression", inputs=257, weight_decay=1e-3),
        _part("benchmarks.suite.convex.Features", random_features=256, batch_size=100),
        3000,
        {"damped+fixed_batches": 1.4, **_steps(1.4, 2e-3, 0.35, 1.1, 0.11, 0.011, 0.01)},
        {"fixed_batches": {"data.fixed_batches": True}},
        score="gap",
        factor=1.5,
        target=2,
    ),
    "whole_classes": Problem(
        "Softmax regression on whole classes",
        _part("benchmarks.suite.convex.SoftmaxRegression", inputs=785, weight_decay=0.01),
        _part("benchmarks.suite.convex.Features", batch_size=1000, sampling="class", block_size=5),
        2000,
        _steps(0.6, 6.7e-3, 0.1, 0.1, 0.01, 3e-3, 0.01),
        score="gap",
        seeds=1,  # nothing in it is random
        factor=1.5,
        target=1000,
    ),
    "mixed": Problem(
        "MNIST, small network",
        _SMALL_NETWORK,
        _digits(batch_size=20),
        6000,
        _MIXED_STEPS,
        target=-0.1,
    ),
    "long_tail": Problem(
        "MNIST with a 100:1 long tail",
        _SMALL_NETWORK,
        _digits(batch_size=20, long_tail=100, objective="balanced"),
        3000,
        _steps(0.15, 1e-3, 0.1, 0.15, 0.014, 1e-3, 1e-3),
        score="balanced_accuracy",
        target=0,
    ),
    "shuffled_runs": replace(
        _RUNS,
        title="MNIST in runs, shuffled order",
        data=_digits(**_IN_RUNS, order="shuffled"),
        steps={"damped": 0.05, "momentum": 1.3e-3, "adam": 3e-4},  # the two best peers of `runs`
        seeds=3,
        target=None,
    ),
    "ablation": Problem(
        "MNIST in runs, with a part of the rule taken out",
        _part("benchmarks.suite.models.Ablated", **_SMALL_NETWORK["init_args"]),
        _RUNS.data,
        _RUNS.updates,
        {"damped+no_feedback": 0.025, "damped+no_damping": 0.01},
        {"no_feedback": {"model.without": "feedback"}, "no_damping": {"model.without": "damping"}},
        seeds=1,
    ),
    "cnn": Problem(
        "MNIST, CNN",
        _part("lightning_ssag.SSAGClassifier", network=_part("benchmarks.suite.models.NarrowCNN")),
        _digits(batch_size=20, eval_batch_size=250),
        2000,
        _steps(0.1, 3e-3, 0.05, 0.15, 0.015, 1e-3, 4e-3),
        seeds=3,
        target=-0.1,
    ),
    "letters_runs": Problem(
        "Letters in runs of one class",
        _LETTER_NETWORK,
        _part("benchmarks.suite.data.Letters", **_IN_RUNS),
        5200,  # ten rounds of the classes
        {name: 2 * lr for name, lr in _RUNS.steps.items()},
        reads_mnist=False,
    ),
    "letters_mixed": Problem(
        "Letters, free to mix",
        _LETTER_NETWORK,
        _part("benchmarks.suite.data.Letters", batch_size=64),
        3000,
        {name: 8 * lr for name, lr in _MIXED_STEPS.items()},
        reads_mnist=False,
    ),
}
