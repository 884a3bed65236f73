"""One problem through `compare`, and the summary that is kept of it."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.suite.problems import Problem
from lightning_ssag.cli.compare import recorder
from lightning_ssag.cli.compare.comparison import Row, run_comparison
from lightning_ssag.cli.compare.plan import BUILT_IN, LR, Plan
from lightning_ssag.cli.job import Job, inline_config
from lightning_ssag.cli.quiet import quiet

Summary = dict[str, dict[str, Any]]  # by method

_MOST_EXTENSIONS = 5


def shortened(problem: Problem) -> Problem:
    """A few updates of one method of ours and one peer: it shows that a problem runs, and nothing else."""
    names = [next(iter(problem.steps)), next(reversed(problem.steps))]
    steps = {name: problem.steps[name] for name in names}
    return replace(problem, updates=4, steps=steps, seeds=1, grid=1)


def run_problem(problem: Problem, root: Path, folder: Path) -> Summary:
    """Runs that `folder` holds already are not made again."""
    job = job_of(problem, root)
    return {name: _summarise(_tune_and_run(problem, job, name, folder), problem.score) for name in problem.steps}


def _tune_and_run(problem: Problem, job: Job, name: str, folder: Path) -> Row:
    """A comparison of one method, so that a grid grows only while its own best step is at an edge."""
    plan = Plan(
        methods=[name],
        settings={name: _settings(problem, name)},
        budget=problem.updates * job.get("data.batch_size"),
        seeds=problem.seeds,
        grid=problem.grid,
        factor=problem.factor,
        extensions=_MOST_EXTENSIONS,
        monitor=f"val/{problem.score}",
        mode="max" if "accuracy" in problem.score else "min",
        folder=str(folder),
    )
    with quiet(), mock.patch.object(recorder, "VALIDATIONS", 1):  # only the end of a run counts here
        row = run_comparison(job, plan).rows[name]
    if row.obstacle:
        raise RuntimeError(f"{name} could not run on {problem.title}: {row.obstacle.message}")
    return row


def job_of(problem: Problem, root: Path) -> Job:
    model = {**problem.model, "init_args": {"lr_decay": 0.5, **problem.model["init_args"]}}
    place = {"root": str(root)} if problem.reads_mnist else {}
    data = {**problem.data, "init_args": {**place, "block_size": 100, **problem.data["init_args"]}}
    return Job.from_arguments(
        [inline_config({"seed_everything": 0, "model": model, "data": data, "trainer": {"accelerator": "cpu"}})]
    )


def _settings(problem: Problem, name: str) -> dict[str, Any]:
    method, _, variant = name.partition("+")
    return {**BUILT_IN[method], **(problem.variants[variant] if variant else {}), LR: problem.steps[name]}


def _summarise(row: Row, score: str) -> dict[str, Any]:
    return {
        "lr": row.lr,
        "at_edge": row.at_edge,
        "trials": [[lr, run.metrics.get(f"val/{score}")] for lr, run in sorted(row.trials.items())],
        "diverged": sum(not run.finished for run in row.runs),
        "cpu_seconds": [run.curve[-1].cpu_seconds for run in row.runs if run.finished],
        **{stage: row.values(f"{stage}/{score}") for stage in ("val", "test")},
        "test_loss": row.values("test/loss"),
    }


def save_summary(summary: Summary, folder: Path) -> None:
    (folder / "summary.json").write_text(json.dumps(summary, indent=1))


def load_summary(folder: Path) -> Summary | None:
    path = folder / "summary.json"
    return json.loads(path.read_text()) if path.exists() else None
