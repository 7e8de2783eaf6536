"""Print the tables as Markdown: `python -m benchmarks.accuracy [--series FOLDER] [--plots FOLDER]`."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.accuracy import alarms, measure, pictures, real
from benchmarks.accuracy.scoring import geometric_mean


def _show(title: str, table: pd.DataFrame, digits: str = ".2f") -> None:
    print(f"### {title}\n\n{table.to_markdown(floatfmt=digits)}\n", flush=True)


def _summary(table: pd.DataFrame, by: str, columns: list[str]) -> pd.DataFrame:
    """Geometric mean (worst), for each group and for all."""

    def cell(ratios: Any) -> str:
        return f"{geometric_mean(ratios):.2f} ({ratios.max():.2f})"

    groups = pd.concat([table, table.assign(**{by: "all"})]).groupby(by, sort=False)
    return groups[columns].agg(cell)


def _cases(table: pd.DataFrame, rows: list[str], columns: str) -> pd.DataFrame:
    cells = [f"{case.ratio:.2f}, {case.coverage:.0%}, {case.width:.1f}" for case in table.itertuples()]
    named = table.assign(cell=cells, case=table[rows].agg("; ".join, axis=1))
    return named.pivot_table("cell", "case", columns, aggfunc="first", sort=False)


def _extremes(table: pd.DataFrame, by: str) -> pd.DataFrame:
    return table.groupby(by, sort=False).agg(
        least_coverage=("coverage", "min"), mean_coverage=("coverage", "mean"), widest=("width", "max")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=Path, help="a folder of CSV files with a `value` column")
    parser.add_argument("--plots", type=Path, help="a folder to write the plots to")
    parser.add_argument("--seeds", type=int, default=8)
    arguments = parser.parse_args()
    seeds, river = range(arguments.seeds), ["river_default", "river_best"]

    simulated = measure.simulated(seeds)
    _show("Simulated, all cases", _summary(simulated, "target", ["ratio"]))
    _show("Simulated, drifting cases", _summary(simulated[simulated.drift != "none"], "target", ["ratio"]))
    _show("Simulated, against River", _summary(measure.river_simulated(), "target", river))
    _show("A random walk, against the Kalman filter", measure.against_kalman(seeds).set_index("move"), "g")
    _show("No drift: error after n updates", measure.without_drift(range(3 * len(seeds))), ".3f")

    sources = {"packages": real.packaged()}
    if arguments.series:
        sources["folder"] = real.from_folder(arguments.series)
    series = pd.concat([measure.real_series(found).assign(source=name) for name, found in sources.items()])
    for by in ("source", "seen", "target"):
        _show(f"Real series, by {by}", _summary(series, by, ["ratio", *river]))
    _show("Each real series", series.pivot_table("ratio", "series", "target", sort=False))

    others = measure.other_gains(seeds[: (len(seeds) + 1) // 2])
    _show("Other gains", _summary(others, "gain", ["ratio"]))
    _show("least_squares against River", measure.river_regression().set_index("drift"))
    _show("Closed loops", measure.closed_loops())
    _show("Intervals", pd.concat([_extremes(simulated, "target"), _extremes(others, "gain")]), ".3f")
    _show("The change alert", alarms.change_alert())
    _show("Each case: ratio, coverage, width", _cases(simulated, ["drift", "noise"], "target"))
    _show("Each case of the other gains: ratio, coverage, width", _cases(others, ["gain"], "drift"))
    if arguments.plots:
        pictures.ratios(simulated, series, arguments.plots / "accuracy-ratios.png")
        pictures.example(arguments.plots / "accuracy-p99.png")


if __name__ == "__main__":
    main()
