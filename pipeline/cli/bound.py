"""Work out the paper's error bounds, and the constant step that minimises them.

Give the gain's constants through --model, or one by one. Theorem 2 is added when the gain is bounded.
"""

import argparse
import dataclasses
import json
from typing import TYPE_CHECKING

from pipeline.errors import UsageError

if TYPE_CHECKING:
    from pipeline.theory.theorems import Constants, Floats

MOST_UPDATES = 10_000_000
_CONSTANTS = {
    "lambda_1": "(A1): the least eigenvalue of M",
    "lambda_2": "(A1): the greatest eigenvalue of M",
    "gain_variance": "(A2): C_g, the most that E|G - g|^2 can be",
    "gain_bound": "the most that |G| can be; adds Theorem 2",
    "bias": "the most that the average gain is off, |eta| (default: 0)",
    "dimension": "of theta (default: 1)",
}
_FLAGS = {
    name: "--" + name.replace("_", "-") for name in [*_CONSTANTS, "radius", "smoothness", "decay", "p"]
} | {"size": "--drift"}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Example: driftline bound --model poisson:largest=20 --drift 0.001 --radius 10"
    add = parser.add_argument_group("the gain").add_argument
    add(
        "--model",
        metavar="KIND:NAME=VALUE",
        help="mean, gaussian, poisson, arch1, ar1_nlms, ar1_truncated, quantile, kiefer_wolfowitz or spsa; "
        "the flags below override its constants",
    )
    for name, text in _CONSTANTS.items():
        add(_FLAGS[name], type=int if name == "dimension" else float, metavar="X", help=text)
    add = parser.add_argument_group("the parameter").add_argument
    add(
        "--radius", type=float, required=True, metavar="X", help="of a ball that holds theta and the estimate"
    )
    add("--drift", type=float, required=True, metavar="X", help="the most that theta moves in one update")
    add("--smoothness", type=float, default=1, metavar="S", help="m updates move it drift * m^S (default: 1)")
    add(
        "--decay",
        type=float,
        default=0,
        metavar="B",
        help="the drift at update k is drift * k^-B (default: 0)",
    )
    add = parser.add_argument_group("the bound").add_argument
    add(
        "--step",
        metavar="KIND:NAME=VALUE",
        help="a step to compare with the best, such as constant:gamma=0.05",
    )
    add("--updates", type=int, default=100_000, metavar="K", help="so far (default: %(default)s)")
    add("--window", type=int, metavar="N", help="updates that --step's bound looks back (default: the best)")
    add("--p", type=float, metavar="P", help="the moment of Theorem 2 (default: 2)")
    add("--json", action="store_true", help="print JSON instead of a table")


def run(arguments: argparse.Namespace) -> int:
    from pipeline.cli._choices import refusing
    from pipeline.theory import bounds
    from pipeline.theory.report import describe, tabulate

    if not 1 <= arguments.updates <= MOST_UPDATES:
        raise UsageError(f"--updates must be between 1 and {MOST_UPDATES:,}.")
    if arguments.window is not None and not arguments.step:
        raise UsageError("--window belongs to a given step. Add --step, or leave --window out.")
    with refusing(flags=_FLAGS):
        constants = _constants(arguments)
        drift = bounds.Drift(size=arguments.drift, smoothness=arguments.smoothness, decay=arguments.decay)
        theorems = {1: bounds.theorem_1(constants, radius=arguments.radius)}
        if constants.gain_bound is not None or arguments.p is not None:
            p = 2 if arguments.p is None else arguments.p
            theorems[2] = bounds.theorem_2(constants, radius=arguments.radius, p=p)
        steps = _steps(arguments.step, arguments.updates, constants) if arguments.step else None
        report = describe(constants, theorems, drift, arguments.updates, steps, arguments.window)
    print(json.dumps(report) if arguments.json else tabulate(report))
    return 0


def _constants(arguments: argparse.Namespace) -> "Constants":
    from pipeline.cli._choices import choose
    from pipeline.theory.constants import MODELS
    from pipeline.theory.theorems import Constants

    given = {name: value for name in _CONSTANTS if (value := getattr(arguments, name)) is not None}
    if arguments.model:
        return dataclasses.replace(choose(arguments.model, "--model", MODELS), **given)
    if not {"lambda_1", "lambda_2", "gain_variance"} <= given.keys():
        raise UsageError("Describe the gain: give --model, or --lambda-1, --lambda-2 and --gain-variance.")
    return Constants(**given)


def _steps(text: str, updates: int, constants: "Constants") -> "Floats":
    import numpy as np

    from pipeline.cli._choices import choose
    from pipeline.tracking.steps import STEPS, Auto

    step = choose(text, "--step", {step.model_fields["kind"].default: step for step in STEPS})
    if isinstance(step, Auto):
        raise UsageError("The theorems do not cover --step auto, which depends on the data. Name another.")
    return step.sizes(np.arange(1, updates + 1), cap=1 / constants.lambda_2)
