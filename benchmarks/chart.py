"""Every comparison's ratio, as one chart."""

from pathlib import Path

import matplotlib.figure

from benchmarks.harness import Comparison


def draw(comparisons: list[Comparison], path: Path) -> None:
    figure = matplotlib.figure.Figure((14, 0.3 * len(comparisons) + 1), layout="constrained")
    axes = figure.subplots()
    for row, each in enumerate(comparisons):
        wins = each.ratio >= 1
        axes.barh(row, each.ratio - 1, left=1, height=0.6, color="#2563eb" if wins else "#c2410c")
        axes.annotate(
            f"{each.ratio:.2g}" if each.ratio < 10 else f"{each.ratio:.0f}",
            (max(each.ratio, 1), row),
            xytext=(4, 0),
            textcoords="offset points",
            va="center",
        )
    labels = [f"{each.work} / {each.peer}".replace("`", "") for each in comparisons]
    axes.set_yticks(range(len(comparisons)), labels)
    axes.set_ylim(len(comparisons) - 0.4, -0.6)
    axes.set_xscale("log")
    axes.set_xlim(0.02, 2 * max(each.ratio for each in comparisons))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlabel("sketchd's rate as a multiple of the peer's")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
