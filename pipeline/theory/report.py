"""What `driftline bound` prints: each theorem term by term, as data and as a table."""

import dataclasses
from typing import Any

from pipeline.theory.tables import align
from pipeline.theory.theorems import Bound, Constants, Drift, Floats, Theorem

_ROWS = {
    "step": "step (the latest)",
    "window": "window, in updates",
    "start": "start: the error not yet forgotten",
    "noise": "noise",
    "drift": "drift",
    "bias": "bias",
    "total": "bound",
}


def describe(
    constants: Constants,
    theorems: dict[int, Theorem],
    drift: Drift,
    updates: int,
    steps: Floats | None,
    window: int | None,
) -> dict[str, Any]:
    """Each theorem at its best constant step and, if there are any, at the given steps."""
    described = []
    for number, theorem in theorems.items():
        given = None if steps is None else _terms(steps[-1], theorem.bound(steps, drift, window))
        factors = {name: float(getattr(theorem, name)) for name in ("p", "c_1", "c_2", "c_3")}
        best = _terms(*theorem.best_step(drift, updates))
        described.append({"theorem": number, **factors, "given": given, "best": best})
    return {"constants": dataclasses.asdict(constants), "updates": updates, "theorems": described}


def _terms(step: float, bound: Bound) -> dict[str, float]:
    return {"step": float(step), **bound._asdict(), "total": bound.total}


def tabulate(report: dict[str, Any]) -> str:
    constants = [f"{name} = {value:g}" for name, value in report["constants"].items() if value is not None]
    return "\n\n".join(
        [", ".join(constants), *(_table(one, report["updates"]) for one in report["theorems"])]
    )


def _table(theorem: dict[str, Any], updates: int) -> str:
    p = theorem["p"]
    moment = "E|error|" if theorem["theorem"] == 1 else f"E|error|_{p:g}^{p:g}"
    factors = ", ".join(f"C_{number} = {theorem[f'c_{number}']:.4g}" for number in (1, 2, 3))
    titles = {"given": "your step", "best": "best constant step"}
    columns = {title: theorem[name] for name, title in titles.items() if theorem[name]}
    rows = [["", *columns]]
    for name, label in _ROWS.items():
        rows.append(
            [label, *(format(one[name], "," if name == "window" else ".4g") for one in columns.values())]
        )
    if p != 1:
        rows.append([f"bound^(1/{p:g})", *(f"{one['total'] ** (1 / p):.4g}" for one in columns.values())])
    title = f"Theorem {theorem['theorem']} bounds {moment} after {updates:,} updates ({factors})"
    if theorem["best"]["total"] < theorem["c_1"]:
        return f"{title}\n{align(rows)}"
    return f"{title}\n{align(rows)}\nNo step brings this bound below C_1, so it is no guide to the step here."
