"""python -m benchmarks.suite --root DIR [problem ...]"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks.suite import report
from benchmarks.suite.problems import PROBLEMS
from benchmarks.suite.running import load_summary, run_problem, save_summary, shortened


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite", description="The figures of docs/results.md.")
    parser.add_argument("problems", nargs="*", metavar="problem", help=f"by default all of: {', '.join(PROBLEMS)}")
    parser.add_argument("--root", type=Path, default=Path("data"), help="the folder that holds MNIST")
    parser.add_argument("--folder", type=Path, default=Path("runs/suite"), help="keeps the runs, and reuses them")
    parser.add_argument("--quick", action="store_true", help="only show that each problem runs")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.problems if name not in PROBLEMS]:
        parser.error(f"There is no problem {unknown[0]!r}. Choose among: {', '.join(PROBLEMS)}.")
    folder = arguments.folder / "quick" if arguments.quick else arguments.folder
    for name in arguments.problems or PROBLEMS:
        problem = shortened(PROBLEMS[name]) if arguments.quick else PROBLEMS[name]
        summary = run_problem(problem, arguments.root, folder / name)
        save_summary(summary, folder / name)
        print(f"## {problem.title}", report.table(problem, summary), sep="\n\n", end="\n\n")
        print(*report.verdicts(problem, summary), "", sep="\n", flush=True)
    saved = [(problem, kept) for name, problem in PROBLEMS.items() if (kept := load_summary(folder / name))]
    report.draw_leads(saved, folder / "results.png")


if __name__ == "__main__":
    torch.set_flush_denormal(True)  # a dead unit's momentum decays into numbers that a CPU is slow with
    try:
        main()
    except FileNotFoundError as error:
        sys.exit(f"error: {error}")
