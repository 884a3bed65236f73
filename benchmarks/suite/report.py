"""Summaries as Markdown tables, and as one picture."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.suite.problems import OURS, PEERS, Problem
from benchmarks.suite.running import Summary
from lightning_ssag.cli.compare.table import mean_and_spread

_COLOURS = {"damped": "tab:blue", "damped_rms": "tab:orange", "best peer": "black"}


def figures(problem: Problem, row: dict[str, Any]) -> list[float]:
    """What a method is judged by, for each seed: test accuracy in per cent, or J − J*."""
    return row["val"] if problem.score == "gap" else [100 * value for value in row["test"]]


def best_peer(problem: Problem, summary: Summary) -> str | None:
    """Picked by the very figure that is reported, which can only favour the peers."""
    peers = [name for name, row in summary.items() if name.partition("+")[0] in PEERS and row["val"]]
    best = min if problem.score == "gap" else max
    return best(peers, key=lambda name: float(np.mean(figures(problem, summary[name]))), default=None)


def verdicts(problem: Problem, summary: Summary) -> list[str]:
    """A line for each form of the damped rule: its lead over the best peer, and whether that meets the target."""
    if (peer := best_peer(problem, summary)) is None:
        return []
    theirs, lines = np.mean(figures(problem, summary[peer])), []
    for name, row in summary.items():
        if not name.startswith("damped") or not row["val"]:
            continue
        ours = np.mean(figures(problem, row))
        lead = theirs / ours if problem.score == "gap" else ours - theirs
        line = f"{name} against {peer}: " + (f"{lead:.3g}×" if problem.score == "gap" else f"{lead:+.2f} points")
        if problem.target is not None:
            is_met = lead >= problem.target and not row["diverged"]
            line += f", target {problem.target:g} {'met' if is_met else 'missed'}"
        lines.append(line)
    return lines


def table(problem: Problem, summary: Summary) -> str:
    is_convex = problem.score == "gap"
    lines = [["method", "lr", "lr tried", *(["J − J*"] if is_convex else ["validation, %", "test, %", "test loss"])]]
    lines.append(["---"] * len(lines[0]))
    for name, row in summary.items():
        tried = [lr for lr, _ in row["trials"]]
        cells = [_spread(row["val"], ".1e")]
        if not is_convex:
            percentages = ([100 * value for value in row[stage]] for stage in ("val", "test"))
            cells = [*(_spread(values, ".2f") for values in percentages), _spread(row["test_loss"], ".3f")]
        if row["diverged"]:
            cells[-1] += f" ({row['diverged']} diverged)"
        lr = "-" if row["lr"] is None else f"{row['lr']:g}" + (" (edge)" if row["at_edge"] else "")
        lines.append([f"`{name}`", lr, f"{len(tried)}, {min(tried):g} to {max(tried):g}", *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _spread(values: list[float], form: str) -> str:
    mean, spread = mean_and_spread(values)
    return "-" if not values else f"{mean:{form}}" + ("" if math.isnan(spread) else f" ± {spread:{form}}")


def draw_leads(results: list[tuple[Problem, Summary]], path: Path) -> None:
    """Each seed's test accuracy, less the best peer's mean."""
    shown = [(problem, summary) for problem, summary in results if problem.score != "gap"]
    shown = [(problem, summary) for problem, summary in shown if best_peer(problem, summary)]
    figure = Figure(figsize=(8, 1.3 + 0.5 * len(shown)), layout="constrained")
    axes = figure.subplots()
    for place, (problem, summary) in enumerate(shown):
        theirs = figures(problem, summary[best_peer(problem, summary) or ""])
        series = {name: figures(problem, summary[name]) for name in OURS if name in _COLOURS and name in summary}
        for offset, (name, values) in enumerate({**series, "best peer": theirs}.items()):
            leads, heights = np.array(values) - np.mean(theirs), [place + 0.22 * (offset - 1)] * len(values)
            axes.scatter(leads, heights, s=16, alpha=0.7, color=_COLOURS[name], label=None if place else name)
    axes.axvline(0, color="grey", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(shown)), [problem.title for problem, _ in shown])
    axes.set_yticks(np.arange(len(shown) - 1) + 0.5, minor=True)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="0.9")
    axes.invert_yaxis()
    axes.set_xlabel("points of test accuracy above the best peer's mean (a dot for each seed)")
    if shown:
        figure.legend(loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
