"""An anaerobic digester: dissolved methane, CO2, inorganic carbon and bicarbonate from two gas readings and the pH.

This is the application of Kil, Xi, Li and Xue, on simulated data. The estimators know the head space only.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.case_studies import _adm1
from mhe.diagnostics.scoring import score
from mhe.models.plants import digester
from mhe.reports.study import Study

DT, SETTLING = 1 / 96, 10  # a sample every 15 minutes
SENSORS = {"gas_flow": 30.0, "G_co2": 7e-5, "pH": 0.01}
CHANGE = {"S_ch4": 1e-4, "S_co2": 2e-5}  # in one sample
SHOWN = {"S_ch4": "kg COD/m³", "S_co2": "kmol/m³", "S_IC": "kmol/m³", "S_HCO3": "kmol/m³"}


def stand_in(rows: int) -> dict[str, Array]:
    """The head space, driven by dissolved gases and a pH that follow curves of our own choosing."""
    model, t = digester.build(), DT * np.arange(rows)
    load = sum(size * (1 - np.exp(-np.maximum(t - start, 0) / 0.3)) for start, size in ((1, 1), (3, -1.6), (5, 0.6)))
    dissolved = {"S_ch4": model.p0["S_ch4"] * (1 + 0.05 * load), "S_co2": model.p0["S_co2"] * (1 + 0.04 * load)}
    data, pH = model.simulate(digester.STEADY, t=t, p=dissolved), 7.4655 - 0.03 * load
    carbon = dict(zip(("S_IC", "S_HCO3"), digester.carbon(dissolved["S_co2"], pH), strict=True))
    return {**{name: data[name] for name in model.states}, **dissolved, **carbon, "pH": pH, "gas_flow": data.y[:, 0]}


def full_adm1(rows: int) -> dict[str, Array]:
    """The feed's flow rises by 30 %, falls to 80 %, and returns with 25 % more solids."""
    phase = np.arange(rows) * 7 // rows
    return _adm1.simulate(np.array([1, 1.3, 1.3, 0.8, 0.8, 1, 1])[phase], np.where(phase >= 5, 1.25, 1), DT)


def trailing_mean(values: Array, count: int = 24) -> Array:
    """Carbon moves over days, and by less than the pH probe's noise makes it seem to, so six hours are averaged."""
    return np.convolve(values, np.ones(count))[: len(values)] / np.minimum(np.arange(len(values)) + 1, count)


def monitor(study: Study, truth: dict[str, Array], suffix: str = "") -> None:
    """Estimate from noisy readings of `truth`, and add the errors and a figure to `study`."""
    model, rng = digester.build(), np.random.default_rng(0)
    readings = {name: rng.normal(truth[name], spread) for name, spread in SENSORS.items()}
    pH, steady = readings.pop("pH"), np.array(list(digester.STEADY.values()))
    tuning: dict[str, Any] = {"dt": DT, "x0": steady, "P0": mhe.sd(0.01 * steady), "Q": mhe.sd(1e-4 * steady)}
    tuning |= {"R": mhe.sd([SENSORS[name] for name in model.outputs]), "timing": True}
    walks = {name: mhe.Unknown(sd=0.1 * model.p0[name], drift=size) for name, size in CHANGE.items()}
    ramps = mhe.sd({name: 5 * size for name, size in CHANGE.items()})
    estimators = {
        "UMV": mhe.MSUMV(model, unknown=list(CHANGE), steps=1, **tuning),
        "MSUMV": mhe.MSUMV(model, unknown=list(CHANGE), steps=5, Qd=ramps, **tuning),
        "EKF": mhe.EKF(model, estimate=walks, **tuning),
        "MHE": mhe.MHE(model, horizon=5, estimate=walks, **tuning),
    }
    figure, axes = plots.panels([f"{name} ({unit})" for name, unit in SHOWN.items()], "days")
    records = {}
    for label, estimator in estimators.items():
        history = estimator.run(readings)
        found = [history["S_ch4"], history["S_co2"], *map(trailing_mean, digester.carbon(history["S_co2"], pH))]
        errors = {
            f"{name}_percent": 100 * float(np.sqrt(np.mean((values / truth[name] - 1)[SETTLING:] ** 2)))
            for name, values in zip(SHOWN, found, strict=True)
        }
        scores = score(history, np.column_stack([truth[name] for name in model.states]), model, skip=SETTLING)
        rmse = float(np.hypot(errors["S_ch4_percent"], errors["S_co2_percent"]) / 100 / np.sqrt(2))
        records[label + suffix] = {"rmse": rmse, **errors, **{key: scores[key] for key in ("nis", "failed", "step_ms")}}
        for axis, values in zip(axes, found, strict=True) if label in ("UMV", "MSUMV") else ():
            axis.plot(history.t, values, linewidth=0.9, label=label, color="0.78" if label == "UMV" else None)
    for axis, name in zip(axes, SHOWN, strict=True):
        axis.plot(history.t, truth[name], "k--", linewidth=1.2, label="true (simulated)")
    plots.legend(figure)
    study.metrics |= records
    study.records("estimator", records)
    study.figure(figure, "The one-step (UMV) and five-step (MSUMV) filters against the simulated truth.")


def run(quick: bool = False) -> Study:
    rows = 150 if quick else 7 * 96
    study = Study(
        "Anaerobic digester: the liquid, seen through the gas",
        "Dissolved methane and CO2 drive the head space, so they are its unknown inputs. The gas flow (1 % noise) and "
        "the CO2 in the gas (0.5 %) are read every 15 minutes. With the pH (noise 0.01), dissolved CO2 gives the "
        "inorganic carbon and the bicarbonate. The EKF and MHE treat the two inputs as random walks. The rmse is the "
        "relative error of the two dissolved gases, and with a fair guess of their drift the EKF's is the smaller. "
        "Carbon is averaged over the last six hours, since 0.01 in pH is 2.3 % in bicarbonate.",
    )
    study.heading("Against the head-space model, with stand-in curves for the liquid")
    monitor(study, stand_in(rows))
    study.heading("Against the full ADM1, under feed changes")
    if quick or not find_spec("bsm2_python"):
        reason = "A quick run leaves this check out." if quick else "This check needs `pip install bsm2-python`."
        study.text(reason, alert=True)
        return study
    study.text(
        "The plant is the ADM1 of the package bsm2-python, from the benchmark's steady state. The feed's flow rises by "
        "30 % on day 1, falls to 80 % on day 3, and returns on day 5 with 25 % more solids. Its liquid phase is "
        "unknown to the estimators, but its head space obeys the same equations as theirs."
    )
    monitor(study, full_adm1(rows), ", full ADM1")
    return study
