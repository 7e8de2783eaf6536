"""The plots of the accuracy page."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.accuracy import levels, scoring
from pipeline import Tracker, gains, steps

_COLORS = dict(zip(scoring.TARGETS, ("#1f5fa8", "#2a9d8f", "#e09f3e", "#b23a48"), strict=True))


def ratios(simulated: pd.DataFrame, real: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    panels = (
        ("Simulated: error against the truth", simulated, "drift"),
        ("Real: one-step loss", real, "series"),
    )
    for axes, (title, table, case) in zip(figure.subplots(1, 2), panels, strict=True):
        for target, rows in table.groupby("target", sort=False):
            axes.scatter(rows.ratio, rows[case], s=18, color=_COLORS[str(target)], label=target)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(title=title, xlabel="auto / best constant step in hindsight", xlim=(0, 1.3))
        axes.invert_yaxis()
        axes.grid(axis="y", alpha=0.25)
        axes.tick_params(axis="y", labelsize=8)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    figure.savefig(path, dpi=100)


def example(path: Path) -> None:
    stream = levels.simulate(levels.REPORTED, "jumps, rare", "skewed", 0)
    truth, history = stream.truth(0.99), scoring.auto(stream.values, 0.99)
    _, gamma = scoring.best_constant(stream.values, 0.99, scoring.against_truth(truth))
    constant = Tracker(gains.Quantile(level=0.99), steps.Constant(gamma=gamma)).update_many(stream.values)
    shown = np.arange(4000, 9000)
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(shown, stream.values[shown], ".", color="#c4c9d0", markersize=1.5, label="observations")
    axes.plot(
        shown, constant.estimate[shown, 0], color=_COLORS["p90"], linewidth=1, label="best constant step"
    )
    axes.fill_between(
        shown, history.lower[shown, 0], history.upper[shown, 0], color=_COLORS["mean"], alpha=0.2, lw=0
    )
    axes.plot(
        shown,
        history.estimate[shown, 0],
        color=_COLORS["mean"],
        linewidth=1.2,
        label="auto, with its interval",
    )
    axes.plot(shown, truth[shown], "--", color="black", linewidth=1, label="true p99")
    axes.set(title="A p99 that jumps, in skewed noise", xlabel="observation", xmargin=0)
    axes.set_ylim(stream.values[shown].min() - 1, stream.values[shown].max() + 1)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=5)
    figure.savefig(path, dpi=100)
