"""The rates as pictures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.rates import Curve


def draw(curves: Sequence[Curve], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, panel, label in [
        ("paper-rates.png", _rates, "error, relative to the first"),
        ("paper-bounds.png", _bounds, "Theorem 1's bound / error"),
    ]:
        figure = Figure(figsize=(9, 5.6), layout="constrained")
        regimes = list(dict.fromkeys(curve.regime.name for curve in curves))
        grid = figure.subplots(2, len(regimes) // 2, sharex=True, sharey=True)
        for axes, regime in zip(grid.flat, regimes, strict=True):
            axes.set(xscale="log", yscale="log")
            axes.set_title(regime, fontsize=10)
            axes.spines[["top", "right"]].set_visible(False)
            panel(axes, [curve for curve in curves if curve.regime.name == regime])
        figure.supxlabel("observations, n", fontsize=10)
        figure.supylabel(label, fontsize=10)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(folder / name, dpi=90)


def _rates(axes: Axes, curves: Sequence[Curve]) -> None:
    for curve in curves:
        error = curve.recent.mean(axis=1)
        axes.plot(curve.n, error / error[0], marker=".", linewidth=1, label=curve.subject.name)
    rate = np.log(curve.n) ** curve.regime.log_power * curve.n**curve.regime.exponent
    axes.plot(curve.n, rate / rate[0], "k--", label="the paper's rate")
    axes.set_yticks([0.1, 0.2, 0.5, 1], ["0.1", "0.2", "0.5", "1"])
    axes.tick_params(axis="y", which="minor", labelleft=False)


def _bounds(axes: Axes, curves: Sequence[Curve]) -> None:
    for curve in curves:
        axes.plot(curve.n, curve.looseness(), marker=".", linewidth=1, label=curve.subject.name)
    axes.axhline(1, color="k", linestyle="--", label="error = bound")
    axes.set_yticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
