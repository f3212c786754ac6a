"""A simulated moving bed from clean columns, through a feed step and ageing, with a late analyser."""

from functools import cache
from typing import Any

import numpy as np

import mhe
from mhe.case_studies._contest import Case, Log, contest, miswritten
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import smb
from mhe.reports.study import Study

NOISE: dict[str, Any] = {"dt": 12.0, "Q": mhe.sd(1e-4), "R": mhe.sd([0.002] * 6)}
UNKNOWNS = {"HB": mhe.Unknown(0.25, drift=0.005), "feed_A": mhe.Disturbance(0.05, drift=0.02)}
ANALYSER: dict[str, Any] = {"analysers": ["ring_A", "ring_B"], "period": 5, "delay": 5, "options": {"solver": "rti"}}


def case(upset: bool, samples: int, cells: int) -> Case:
    model, u, switches = smb.build(cells=cells), smb.schedule(12.0 * np.arange(samples)), 120.0 * np.arange(9)
    clean = np.zeros(len(model.states))
    running = model.simulate(clean, smb.schedule(switches), t=switches, clip=True).x[-1]

    @cache
    def simulate(seed: int) -> Log:
        rng, applied = np.random.default_rng(seed), u.copy()
        applied[samples // 2 :, smb.INPUTS.index("feed_A")] -= 0.4 * upset
        ageing = {"HB": np.linspace(2.5, 2.3 if upset else 2.5, samples)}
        truth = model.simulate(clean if upset else running, applied, p=ageing, seed=rng, clip=True, **NOISE)
        return Log(truth, miswritten(truth.y, slice(-2, None), 0.002 * upset, rng), u)

    # Either way the estimators are told that the ring is running, but in the upset case only vaguely.
    spread = 0.05 + running if upset else 0.005 + 0.1 * running
    tuning = {"model": model, "x0": running, "P0": mhe.sd(spread), "estimate": UNKNOWNS, **NOISE}
    return Case(simulate, tuning, [name for name in model.states if name[0] == "c"], stepping=["feed_A"], **ANALYSER)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "A simulated moving bed, calm and upset",
        "The ring has 64 states, so that a UKF can be tuned on it. The extract and the raffinate are read at every "
        "sample, and one fixed point at every fifth, five samples late. In the upset case the simulated columns start "
        "clean while the guess is of a running plant, the packing ages, the feed weakens unannounced, and one analysis "
        "in ten is wrong. MHE takes one real-time iteration a sample. The RMSE is of the liquid, in units of the feed.",
    )
    for label, upset in (("calm", False), ("upset", True))[quick:]:
        contest(study, label, case(upset, *((24, 1) if quick else (100, 2))), ["cA_5", "cB_3", "HB"], quick)
    return study
