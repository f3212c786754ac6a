"""An air separation unit whose trays are worse than its model's: all states and the mismatch from twelve readings."""

import numpy as np

import mhe
from mhe.case_studies import _large
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import air_separation
from mhe.reports.study import Study

TRUE = {"efficiency": 0.9}


def setup(samples: int = 61, stages: int = 40, seed: int = 0) -> _large.Setup:
    """Two samples a minute. The plant leaves its steady state at time 0, when the efficiency steps to `TRUE`."""
    model = air_separation.build(stages)
    start = air_separation.steady_state(model)
    holdups = np.array([name.startswith("M") for name in model.states])
    size = np.where(holdups, 0.2 * start, start * (1 - start))
    sensors = {name: 0.05 for name in model.outputs if name.startswith("T")}
    sensors |= {"sump": 0.01, "reboiler": 0.01, "oxygen_purity": 5e-4, "nitrogen_purity": 5e-4}
    noise = {"dt": 0.5, "Q": mhe.sd(1e-6 + 0.002 * size), "R": mhe.sd(sensors)}
    u = _large.square_waves(air_separation.INPUTS, samples, air=(0.02, 20), reflux_share=(0.02, 12))
    truth = model.simulate(start, u, p=TRUE, seed=seed, clip=True, **noise)
    spread = 1e-4 + 0.05 * size
    unknowns = {"efficiency": mhe.Unknown(0.1)}
    prior = {"x0": _large.guess(model, start, spread, seed), "P0": mhe.sd(spread), "estimate": unknowns}
    return _large.Setup(truth, noise | prior)


@quick_compiles_little
def run(quick: bool = False, stages: int = 40) -> Study:
    """`stages=190` gives 1,520 equations."""
    problem = setup(samples=15, stages=7) if quick else setup(stages=stages)
    model = problem.truth.model
    study = Study(
        "Air separation",
        "A stand-in double column splits air into nitrogen and oxygen. The model's stages are ideal. The plant's "
        "fall to an efficiency of 0.9 at time 0, and that mismatch is estimated. Both products are nearly pure, "
        "so many mole fractions lie at 0 or 1. Time is in min, and the RMSE in mole fractions and kmol.",
    )
    stages = len(model.algebraics) // 2
    histories = _large.compare(study, problem, [*TRUE, f"O2_{stages + 1}", f"N2_{2 * stages}", "O2_4"])
    kinds = {"N2": "nitrogen", "O2": "oxygen", "T": "temperature, K", "M": "holdup, kmol"}
    _large.profiles(study, problem, histories, kinds, f"stage (from {stages + 1}: low pressure)")
    return study
