"""A simulated moving bed: 352 concentrations and the isotherm from six readings, as the ports switch."""

import numpy as np

import mhe
from mhe.case_studies import _large
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import smb
from mhe.reports.study import Study

TRUE = {"HA": 1.06, "HB": 2.38, "bA": 0.25, "bB": 0.42}


def setup(samples: int = 81, cells: int = 11, seed: int = 0) -> _large.Setup:
    """Ten samples a period, from eight periods after a start with clean columns."""
    model, dt = smb.build(cells=cells), 12.0
    switches = 120.0 * np.arange(9)
    start = model.simulate(np.zeros(len(model.states)), smb.schedule(switches), t=switches, p=TRUE, clip=True).x[-1]
    noise = {"dt": dt, "Q": mhe.sd(1e-4), "R": mhe.sd(0.002)}
    truth = model.simulate(start, smb.schedule(dt * np.arange(samples)), p=TRUE, seed=seed, clip=True, **noise)
    spread = 0.005 + 0.1 * start
    unknowns = {"HA": mhe.Unknown(0.1), "HB": mhe.Unknown(0.25), "bA": mhe.Unknown(0.1), "bB": mhe.Unknown(0.15)}
    prior = {"x0": _large.guess(model, start, spread, seed), "P0": mhe.sd(spread), "estimate": unknowns}
    return _large.Setup(truth, noise | prior)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    problem = setup(samples=25, cells=1) if quick else setup()
    study = Study(
        "Simulated moving bed",
        "Eight columns in a ring separate two components with a competitive Langmuir isotherm. Both are read in the "
        "extract, in the raffinate and at one fixed point. The ports move every ten samples, so every window holds a "
        "switch. The Henry constants HA and HB and the isotherm constants bA and bB are unknown. Half of the ring is "
        "nearly clean, so many concentrations lie at zero. Time is in s, and the RMSE in units of the feed.",
    )
    histories = _large.compare(study, problem, list(TRUE))
    _large.profiles(study, problem, histories, {"cA": "A in the liquid", "cB": "B in the liquid"}, "cell")
    return study
