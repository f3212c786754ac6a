"""Column A from a flat guess, through feed steps and fouling, with a late lab that is sometimes wrong."""

from functools import cache

import numpy as np

import mhe
from mhe.case_studies import distillation
from mhe.case_studies._contest import Case, Log, contest, miswritten
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import column_a
from mhe.reports.study import Study

MODEL = column_a.build()
UNKNOWNS = {"zF": mhe.Unknown(0.03, drift=0.005), "alpha": mhe.Unknown(0.02, drift=5e-4)}


def case(upset: bool, samples: int) -> Case:
    start = column_a.nominal_state()

    @cache
    def simulate(seed: int) -> Log:
        rng, u = np.random.default_rng(seed), np.tile(column_a.NOMINAL_INPUT, (samples, 1))
        p = {"zF": np.repeat([0.5, 0.58, 0.4], samples // 3), "alpha": np.linspace(1.5, 1.47, samples)} if upset else {}
        truth = MODEL.simulate(start, u, p=p, seed=rng, clip=True, **distillation.NOISE)
        return Log(truth, miswritten(truth.y, distillation.LAB, 1e-4 * upset, rng), u)

    # The poor guess is a straight line from one product to the other.
    x0 = np.append(np.linspace(0.05, 0.95, 41), start[41:]) if upset else start
    spread = np.append(np.full(41, 0.1) if upset else 0.05 * start[:41] * (1 - start[:41]), np.full(41, 2e-3))
    tuning = {"model": MODEL, "x0": x0, "P0": mhe.sd(spread), "estimate": UNKNOWNS, **distillation.NOISE}
    lab = {"analysers": ["xB", "xD"], "period": 10, "delay": 8, "options": {"solver": "rti"}}
    return Case(simulate, tuning, ["x1", "x41"], stepping=["zF"], **lab)  # type: ignore[arg-type]


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "Column A, calm and upset",
        "Six temperatures and two holdups of the simulated column are read every minute. Both products are analysed "
        "every ten minutes, eight minutes late. In the upset case the first guess is a straight profile, the feed "
        "steps twice, which takes the bottoms towards zero, the trays foul, and one analysis in ten is wrong. MHE "
        "takes one real-time iteration a sample. The RMSE is of the two products' mole fractions.",
    )
    for label, upset in (("calm", False), ("upset", True))[quick:]:
        contest(study, label, case(upset, 21 if quick else 120), ["x1", "x41", "zF"], quick)
    return study
