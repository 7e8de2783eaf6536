"""How soon `change` is raised after a jump, and how often without one."""

import numpy as np
import pandas as pd

from benchmarks.accuracy import levels, scoring

JUMPS, STEADY = 200, 1_000_000


def change_alert() -> pd.DataFrame:
    rows = []
    for noise, law in levels.NOISES.items():
        rng = levels.generator("change", noise)
        steady = law.rvs(STEADY, random_state=rng)
        jumping = law.rvs((JUMPS, 1100), random_state=rng) / law.std()
        jumping[:, 1000:] += rng.choice([-5, 5], (JUMPS, 1))
        for target in ("mean", "p99"):
            level = scoring.TARGETS[target]
            after = np.array([scoring.auto(values, level).alerts["change"][1000:] for values in jumping])
            delays = np.where(after.any(axis=1), after.argmax(axis=1) + 1, np.inf)
            raised = np.diff(scoring.auto(steady, level).alerts["change"].astype(int)) > 0
            rows.append(
                {
                    "noise": noise,
                    "target": target,
                    "median delay": f"{np.median(delays):g}",
                    "within 30 updates": f"{np.count_nonzero(delays <= 30)} of {JUMPS}",
                    "false alarms in a million": np.count_nonzero(raised),
                }
            )
    return pd.DataFrame(rows).set_index("noise")
