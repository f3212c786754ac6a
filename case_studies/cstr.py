"""Two stirred tanks whose cooling surface fouls: one through ignition, and the van de Vusse reactor."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mhe
from mhe.case_studies._quick import quick_compiles_little
from mhe.models.plants import cstr, van_de_vusse
from mhe.models.simulation import Simulation
from mhe.reports.study import Study

ESTIMATORS: dict[str, Any] = {
    "MHE": partial(mhe.MHE, horizon=10),
    "MHE, RTI": partial(mhe.MHE, horizon=10, solver="rti"),
    "EKF": mhe.EKF,
    "UKF": mhe.UKF,
    "EnKF": partial(mhe.EnKF, samples=100, seed=0),
    "particle filter": partial(mhe.ParticleFilter, samples=500, seed=0),
}
SKIP = 20


def exothermic(samples: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """Warmer coolant ignites the tank, and colder quenches it. UA falls by a tenth."""
    noise = {"dt": 0.05, "Q": mhe.sd(0.002, 0.1), "R": mhe.sd(0.5)}
    coolant = np.resize(np.repeat([298.0, 305, 305, 290, 298], 60), samples)
    fouling = np.linspace(5e4, 4.5e4, 300)[:samples]
    truth = cstr.build().simulate(cstr.COLD_STATE, coolant, p={"UA": fouling}, seed=seed, clip=True, **noise)
    unknown = mhe.Unknown(value=5.5e4, sd=5e3, drift=100)
    return truth, {"x0": [0.7, 320], "P0": mhe.sd(0.2, 5), "estimate": {"UA": unknown}, **noise}


def side_reactions(samples: int, seed: int) -> tuple[Simulation, dict[str, Any]]:
    """Start-up, then steps in the flow and the cooling. kw falls by a fifth."""
    noise = {"dt": 0.005, "Q": mhe.sd(0.005, 0.005, 0.02, 0.02), "R": mhe.sd(0.1)}
    moves = np.repeat([van_de_vusse.NOMINAL_INPUT, (20, -3000), (10, -3000), (25, -2000), (14, -4000)], 60, axis=0)
    fouling = np.linspace(4032, 3200, 300)[:samples]
    truth = van_de_vusse.build().simulate([1, 0.5, 100, 100], moves[:samples], p={"kw": fouling}, seed=seed, **noise)
    unknown = mhe.Unknown(value=4500, sd=500, drift=20)
    return truth, {"x0": [1.5, 0.2, 102, 102], "P0": mhe.sd(0.5, 0.3, 2, 2), "estimate": {"kw": unknown}, **noise}


def tuned(scenario: Callable[[int, int], tuple[Simulation, dict[str, Any]]]) -> tuple[dict[str, Any], float]:
    """The scenario's tuning with the drift that fits a separate run best, and the standard error of that drift."""
    calibration, tuning = scenario(300, 100)
    ((name, given),) = tuning["estimate"].items()
    drift = mhe.tune(calibration.model, calibration.y, calibration.u, **tuning, fit=f"{name}.drift")[f"{name}.drift"]
    return tuning | {"estimate": {name: mhe.Unknown(value=given.value, sd=given.sd, drift=drift.value)}}, drift.error


@quick_compiles_little
def run(quick: bool = False) -> Study:
    study = Study(
        "Stirred tanks with a fouling cooler",
        "Only temperatures are measured, and the concentrations and the heat-transfer coefficient are estimated. The "
        "plants are simulated with CVODES. Every estimator has the true noise levels, and the drift that suits the EKF "
        "best on a separate run, as mhe.tune finds it. The RMSE is of the states, each in units of its prior standard "
        "deviation. The equations are published; the noise, the fouling and the moves are our own.",
    )
    samples, seeds = (100, 1) if quick else (300, 5)
    for title, label, scenario, show in (
        ("Exothermic tank through ignition", "", exothermic, ["cA", "T", "UA"]),
        ("Van de Vusse reactor", " (van de Vusse)", side_reactions, ["cA", "cB", "T", "kw"]),
    ):
        study.heading(title)
        tuning, error = tuned(scenario)
        ((name, unknown),) = tuning["estimate"].items()
        study.text(f"The drift of {name} is tuned to {unknown.drift:.3g} ± {error:.2g} a sample.")
        truths = [scenario(samples, seed)[0] for seed in range(seeds)]
        runs = {
            method + label: [build(truth.model, **tuning, timing=True).run(truth.y, truth.u) for truth in truths]
            for method, build in ESTIMATORS.items()
        }
        scale = np.sqrt(tuning["P0"])
        study.compare(truths[0], {method: found[0] for method, found in runs.items()}, show, skip=SKIP, scale=scale)
        pooled = {method: over_seeds(truths, found, name, scale) for method, found in runs.items()}
        study.text(f"Over {seeds} seeds. An honest estimate of {name} is within 2 sd of the truth 95 % of the time.")
        study.records("estimator", pooled)
        for method, figures in pooled.items():
            study.metrics[method] |= figures
        ratio = pooled["EKF" + label]["rmse_all_seeds"] / pooled["MHE" + label]["rmse_all_seeds"]
        study.text(
            f"The EKF's RMSE is {ratio:.2f} times MHE's."
            + (" With a fair prior and frequent readings, the EKF does as well." if ratio < 1.1 else "")
        )
    return study


def over_seeds(truths: list[Simulation], histories: list[mhe.History], name: str, scale: Any) -> dict[str, float]:
    pairs = list(zip(truths, histories, strict=True))
    states = np.array([(history.x - truth.x)[SKIP:] / scale for truth, history in pairs])
    errors = np.array([(history[name] - truth[name])[SKIP:] for truth, history in pairs])
    spread = np.array([history.sd(name)[SKIP:] for history in histories])
    return {
        "rmse_all_seeds": float(np.sqrt(np.mean(states**2))),
        "parameter_rmse": float(np.sqrt(np.mean(errors**2))),
        "parameter_within_2_sd": float(np.mean(np.abs(errors) < 2 * spread)),
        "failed_all_seeds": sum(int((~history.ok).sum()) for history in histories),
    }
