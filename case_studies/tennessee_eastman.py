"""The Tennessee Eastman process under control: 50 states and 3 disturbances from 30 readings, 8 of them late."""

from typing import Any

import casadi as ca
import numpy as np

import mhe
from mhe.case_studies import _large
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import tennessee_eastman as plant
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

TRUE = {"A_in_AC_feed": 0.475, "reactor_water_inlet": 37.0, "activity_G": 0.95}
ANALYSES = ("feed_A", "feed_C", "feed_E", "purge_A", "purge_B", "purge_G", "product_E", "product_G")
# Our own stabilising loops. Valve: (reading, gain, integral time in h).
LOOPS = {
    "reactor_water": ("reactor_T", -3, 0.25),
    "separator": ("separator_level", -1.5, np.inf),
    "product": ("stripper_level", -1, np.inf),
    "purge": ("reactor_P", -0.2, 2),
    "recycle": ("reactor_level", 1, 1),
}


def setup(samples: int = 101, seed: int = 0) -> _large.Setup:
    """A sample every 3 min. The plant leaves its base case at time 0, when the parameters step to `TRUE`."""
    model, start, dt = plant.build(), plant.base_state(), 0.05
    outputs = dict(zip(model.outputs, ca.vertsplit(model.output(model.x, model.z, model.u, model.p)), strict=True))
    used = [name for name in outputs if name not in plant.DELAYS or name in ANALYSES]
    model = model.replace(y={name: outputs[name] for name in used})
    noise = {"dt": dt, "Q": mhe.sd(1e-4 * start), "R": mhe.sd({name: plant.NOISE[name] for name in used})}
    truth = _controlled(model, samples, np.random.default_rng(seed), noise)
    unknowns = {
        "A_in_AC_feed": mhe.Unknown(0.02),
        "reactor_water_inlet": mhe.Unknown(3),
        "activity_G": mhe.Unknown(0.1),
    }
    prior = {"x0": _large.guess(model, start, 0.002 * start, seed), "P0": mhe.sd(0.002 * start), "estimate": unknowns}
    return _large.Setup(truth, noise | prior, {name: round(plant.DELAYS[name] / dt) for name in ANALYSES})


@quick_compiles_little
def run(quick: bool = False) -> Study:
    problem = setup(samples=12) if quick else setup()
    study = Study(
        "Tennessee Eastman",
        "Downs and Vogel's plant is unstable, and runs here under five PI loops. At time 0 a feed loses some A, "
        "the reactor's cooling water warms and the main reaction slows. 22 sensors are read every 3 min. The gas "
        "analysers report 6 min late and the product's 15 min late. MHE puts each analysis at the time of its sample; "
        "the EKF has to take it as new. A second EKF shows what analysers without delay would give. Time is in h, and "
        "the RMSE is relative to the base case.",
    )
    _large.compare(study, problem, [*TRUE, "mixer_A"], plant.base_state())
    return study


def _controlled(model: mhe.Model, samples: int, rng: np.random.Generator, noise: dict[str, Any]) -> Simulation:
    """Simulate a sample at a time. The valves are set from the noisy readings, and held."""
    valves = [model.inputs.index(f"{valve}_command") for valve in LOOPS]
    readings = [model.outputs.index(reading) for reading, _, _ in LOOPS.values()]
    gains, integral_times = np.array([loop[1:] for loop in LOOPS.values()]).T
    x, base = plant.base_state(), np.array(list(plant.INPUTS.values()))
    targets = model.simulate(x, [base], dt=noise["dt"]).y[0, readings]
    rows, integrals = [], np.zeros(len(LOOPS))
    for _ in range(samples):
        now = model.simulate(x, [base], p=TRUE, seed=rng, **noise)
        errors, u = targets - now.y[0, readings], base.copy()
        u[valves] = np.clip(base[valves] + gains * (errors + integrals / integral_times), 0, 100)
        integrals += noise["dt"] * errors
        rows.append((x, now.z[0], u, now.y[0]))
        x = model.simulate(x, [u, u], p=TRUE, seed=rng, clip=True, **noise).x[1]
    x, z, u, y = map(np.array, zip(*rows, strict=True))
    parameters = {name: np.full(samples, value) for name, value in {**model.p0, **TRUE}.items()}
    return Simulation(model, noise["dt"] * np.arange(samples), x, z, u, parameters, y)
