"""The study's results as Markdown tables and a plot."""

from collections import defaultdict
from pathlib import Path

import matplotlib.figure
import numpy as np

from benchmarks.accuracy.peers import Duel
from benchmarks.accuracy.study import Results, coverage, tightness
from benchmarks.accuracy.trials import Outcome
from benchmarks.harness import print_table

_HEADINGS = ["Bytes", "Bias", "Median error", "99% error", "Width", "Stated", "Held"]


def _by_question(results: Results) -> dict[tuple[str, str], list[list[Outcome]]]:
    grouped = defaultdict(list)
    for cell, outcomes in results.items():
        grouped[cell.label, cell.question].append(outcomes)
    return grouped


def _percent(share: float) -> str:
    percent = round(100 * share, 10) + 0.0  # an exact sum is off by a double's rounding
    return f"{np.format_float_positional(percent, 2, fractional=False, trim='-')}%"


def _figures(outcomes: list[Outcome]) -> list[str]:
    errors = np.concatenate([outcome.errors for outcome in outcomes])
    shares = [errors.mean(), *np.quantile(np.abs(errors), [0.5, 0.99])] if len(errors) else [0] * 3
    return [
        f"{np.mean([outcome.size for outcome in outcomes]):,.0f}",
        *map(_percent, [*shares, np.median([outcome.width for outcome in outcomes])]),
        f"{np.mean([outcome.confidence or 0 for outcome in outcomes]):.1%}",
        f"{coverage(outcomes):.2%}",
    ]


def _loosest(cells: list[list[Outcome]]) -> str:
    ratios = [ratio for ratio in map(tightness, cells) if ratio is not None]
    return f"{max(ratios):,.1f}" if ratios else "-"


def print_summary(results: Results) -> None:
    rows = [
        [
            label,
            question,
            *_figures([o for cell in cells for o in cell]),
            f"{min(map(coverage, cells)):.1%}",
            _loosest(cells),
        ]
        for (label, question), cells in _by_question(results).items()
    ]
    worst = ["Held, worst cell", "Tightness, worst cell"]
    print_table("Every kind", ["Sketch", "Question", *_HEADINGS, *worst], rows)


def print_cells(results: Results) -> None:
    rows = [[*cell, *_figures(each), _loosest([each])] for cell, each in sorted(results.items())]
    headings = ["Sketch", "Question", "Stream", "Built", *_HEADINGS, "Tightness"]
    print_table("Every cell", headings, rows)


def print_duels(duels: list[Duel]) -> None:
    rows = [
        [
            duel.label,
            duel.measure,
            f"{duel.our_bytes:,.0f}",
            f"{duel.their_bytes:,.0f}",
            f"{duel.our_error:.3g}",
            f"{duel.their_error:.3g}",
            f"{duel.our_error / duel.their_error:.2f}",
        ]
        for duel in duels
    ]
    headings = ["Sketch", "Measure", "Bytes", "Their bytes", "Error", "Their error", "Ratio"]
    print_table("Beside the peers", headings, rows)


def plot(results: Results, path: Path) -> None:
    grouped = _by_question(results)
    figure = matplotlib.figure.Figure(figsize=(11, 0.28 * len(grouped) + 1.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for row, cells in enumerate(grouped.values()):
        outcomes = [outcome for cell in cells for outcome in cell]
        errors = 100 * np.abs(np.concatenate([outcome.errors for outcome in outcomes]))
        median, tail = np.quantile(errors, [0.5, 0.99])
        width = 100 * np.median([outcome.width for outcome in outcomes])
        stated = 100 * np.mean([outcome.confidence or 0 for outcome in outcomes])
        held = [100 * coverage(cell) for cell in cells]
        marks = [
            *left.plot([median, tail], [row, row], "o-", color="#2563eb", markersize=4),
            *left.plot(width, row, "|", color="#c2410c", markersize=11, markeredgewidth=2),
            *right.plot(held, [row] * len(held), "o", color="#2563eb", markersize=4, alpha=0.4),
            *right.plot(stated, row, "|", color="#c2410c", markersize=11, markeredgewidth=2),
        ]
    left.set_yticks(range(len(grouped)), [f"{label}: {question}" for label, question in grouped])
    left.set_ylim(len(grouped) - 0.5, -0.5)
    left.set_xscale("symlog", linthresh=0.001)
    left.set_xlim(left=-0.0002)
    left.xaxis.set_major_formatter("{x:g}")
    left.set_xlabel("% of the promise's scale")
    right.set_xlabel("% of answers whose bounds held")
    for axes, pair, names in (
        (left, marks[:2], ["error, median to 99%", "width of bounds"]),
        (right, marks[2:], ["each stream and build", "stated confidence"]),
    ):
        axes.legend(
            pair, names, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False
        )
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=110)
