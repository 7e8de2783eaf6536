"""The paper's error bounds, public as `pipeline.bounds`.

>>> theorem = theorem_1(poisson(largest=20), radius=10)
>>> round(theorem.bound([0.05] * 1000, Drift(0.001)).total, 1)
6.1
"""

from pipeline.theory.constants import (
    ar1_nlms,
    ar1_truncated,
    ar_batch_eigenvalues,
    arch1,
    gaussian,
    kiefer_wolfowitz,
    mean,
    poisson,
    quantile,
    spsa,
)
from pipeline.theory.theorems import Constants, Drift, theorem_1, theorem_2

__all__ = [
    "Constants",
    "Drift",
    "ar1_nlms",
    "ar1_truncated",
    "ar_batch_eigenvalues",
    "arch1",
    "gaussian",
    "kiefer_wolfowitz",
    "mean",
    "poisson",
    "quantile",
    "spsa",
    "theorem_1",
    "theorem_2",
]
