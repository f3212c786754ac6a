"""A tubular polyethylene reactor: 294 states along the tube, and each zone's fouling, from nine temperatures."""

import numpy as np

import mhe
from mhe.case_studies import _large
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import ldpe
from mhe.reports.study import Study


def setup(samples: int = 61, cells: int = 14, seed: int = 0) -> _large.Setup:
    """A sample every 10 s. The walls are fouled from time 0, and foul further, far faster than a real plant's."""
    model, dt = ldpe.build(cells), 10.0
    start = ldpe.steady_state(model)
    t = dt * np.arange(samples)
    fouled = {"U1": 940 - 0.1 * t, "U2": 900 - 0.15 * t, "U3": 970 - 0.05 * t}
    temperatures = np.array([name.startswith("T") for name in model.states])
    sensors = dict.fromkeys(model.outputs, 0.5) | {"conversion": 0.002}
    noise = {"dt": dt, "Q": mhe.sd(np.where(temperatures, 0.05, 1e-4 * start)), "R": mhe.sd(sensors)}
    u = _large.square_waves(ldpe.INPUTS, samples, dose_2=(-0.05, 15), dose_3=(-0.05, 10), coolant_T=(-0.005, 20))
    truth = model.simulate(start, u, p=fouled, seed=seed, clip=True, **noise)
    spread = np.where(temperatures, 2, 0.01 * start)
    unknowns = dict.fromkeys(fouled, mhe.Unknown(100, drift=4))
    prior = {"x0": _large.guess(model, start, spread, seed), "P0": mhe.sd(spread), "estimate": unknowns}
    return _large.Setup(truth, noise | prior)


@quick_compiles_little
def run(quick: bool = False) -> Study:
    problem = setup(samples=12, cells=2) if quick else setup()
    study = Study(
        "LDPE tubular reactor",
        "A stand-in reactor of three jacketed zones is watched by three thermocouples a zone and the outlet's "
        "conversion. Fouling lowers each zone's heat-transfer coefficient U, which is estimated as a random walk. "
        "The model is stiff, and the peroxides burn out to almost nothing. Time is in s. The RMSE is relative to each "
        "kind of state's largest value.",
    )
    largest = problem.truth.x.reshape(-1, 7).max(axis=0)
    scale = np.resize(largest, len(problem.truth.model.states))
    histories = _large.compare(study, problem, ["U1", "U2", "U3", "T_3"], scale)
    kinds = {"T": "fluid, K", "Tj": "jacket, K", "M": "ethylene, mol/L", "I2": "slow peroxide, µmol/L"}
    _large.profiles(study, problem, histories, kinds, "cell")
    return study
