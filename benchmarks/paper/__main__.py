"""Reproduce the paper's claims and print them as Markdown tables. Exits 1 if one fails."""

import argparse
import sys
from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from tqdm import tqdm

from benchmarks.paper import claims, plots, rates
from benchmarks.paper.subjects import SUBJECTS

SIZES = [2**power for power in range(10, 17)]
UPDATES = 8000


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="runs for each figure (default: %(default)s)")
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw the rates and the bounds there")
    arguments = parser.parse_args()
    if arguments.seeds < 10:
        parser.error("--seeds must be at least 10, or the figures are mostly noise")

    cases = list(enumerate(product(rates.REGIMES, SUBJECTS)))
    curves = [
        rates.measure(subject, regime, SIZES, arguments.seeds, seed)
        for seed, (regime, subject) in tqdm(cases, disable=None)
    ]
    experiments = claims.predictable, claims.moments, claims.biased
    checks = [check for experiment in experiments for check in experiment(UPDATES, arguments.seeds)]
    kalman = {decay: claims.kalman(UPDATES, arguments.seeds, decay) for decay in (0, 0.25)}
    report(curves, checks, kalman)
    if arguments.plots:
        plots.draw(curves, arguments.plots)

    verdicts = {
        f"exponents within {rates.TOLERANCE} of the paper's, or better": [c.keeps_the_rate() for c in curves],
        "errors under their bound": [ratio >= 1 for curve in curves for ratio in curve.looseness()]
        + [check.error <= check.bound for check in checks],
        "Kalman errors within 10% of the paper's": [abs(ratio - 1) < 0.1 for ratio in kalman.values()],
    }
    for claim, held in verdicts.items():
        print(f"- {sum(held)} of {len(held)} {claim}")
    return 0 if all(map(all, verdicts.values())) else 1


def report(curves: Sequence[rates.Curve], checks: Sequence[claims.Check], kalman: dict[float, float]) -> None:
    names = [subject.name for subject in SUBJECTS]
    groups = [(one, [curve for curve in curves if curve.regime is one]) for one in rates.REGIMES]
    table(
        "Fitted exponent without the paper's log factor (and with it left in); "
        f"standard errors are at most {max(curve.standard_error() for curve in curves):.3f}",
        ["drift", "paper", *names],
        (
            [one.name, f"{one.exponent:.2f}", *(f"{c.exponent():.2f} ({c.slope():.2f})" for c in row)]
            for one, row in groups
        ),
    )
    table(
        "Theorem 1's bound over the measured error, least and greatest across n",
        ["drift", *names],
        (
            [one.name, *(f"{c.looseness().min():.0f} to {c.looseness().max():.0f}" for c in row)]
            for one, row in groups
        ),
    )
    table(
        "Other bounds",
        ["theorem", "case", "error", "bound", "ratio"],
        ([*c[:2], f"{c.error:.3f}", f"{c.bound:,.2f}", f"{c.bound / c.error:,.0f}"] for c in checks),
    )
    table(
        "The Kalman step on a random walk",
        ["drift_decay", "mean squared error / (r g_k)"],
        ([f"{decay:g}", f"{ratio:.3f}"] for decay, ratio in kalman.items()),
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"{title}:\n")
    for row in [header, ["---"] * len(header), *rows]:
        print(f"| {' | '.join(row)} |")
    print()


if __name__ == "__main__":
    sys.exit(main())
