"""A stirred tank through start-up, fouling and a feed cut, with a late analyser that is sometimes wrong."""

from functools import cache
from typing import Any

import numpy as np

import mhe
from mhe.case_studies._contest import Case, Log, contest, miswritten
from mhe.models.plants import cstr
from mhe.reports.study import Study

PLANT = cstr.build()
MODEL = PLANT.replace(y={"thermometer": PLANT.x[1], "analyser": PLANT.x[0]})
NOISE: dict[str, Any] = {"dt": 0.05, "Q": mhe.sd(0.002, 0.1), "R": mhe.sd(0.5, 0.01)}
UNKNOWNS = {"UA": mhe.Unknown(5e3, drift=100), "cAf": mhe.Unknown(0.1, drift=0.02)}
ANALYSER: dict[str, Any] = {"analysers": ["analyser"], "period": 10, "delay": 8, "stepping": ["cAf"]}


def case(upset: bool, samples: int = 300) -> Case:
    @cache
    def simulate(seed: int) -> Log:
        rng, coolant = np.random.default_rng(seed), np.resize(np.repeat([300.0, 302, 298], 50), (samples, 1))
        feed = np.repeat([1, 0.6, 0, 0, 1.1], samples // 5) if upset else 1
        p = {"UA": np.linspace(5e4, 4.25e4 if upset else 5e4, samples), "cAf": feed}
        truth = MODEL.simulate([0, 300] if upset else cstr.COLD_STATE, coolant, p=p, seed=rng, clip=True, **NOISE)
        return Log(truth, miswritten(truth.y, 1, 0.01 * upset, rng), coolant)

    prior = {"x0": [0.8, 330], "P0": mhe.sd(0.5, 20)} if upset else {"x0": [0.85, 325], "P0": mhe.sd(0.05, 2)}
    return Case(simulate, {"model": MODEL, "estimate": UNKNOWNS, **prior, **NOISE}, ["cA"], **ANALYSER)


def run(quick: bool = False) -> Study:
    study = Study(
        "A stirred tank, calm and upset",
        "The simulated tank's temperature is read at every sample. Its concentration is analysed at every tenth, eight "
        "samples late. In the upset case it starts cold and without reactant, from a guess of a running tank. The "
        "cooler fouls, the feed steps, stops and returns, and one analysis in ten is wrong. The RMSE is cA's.",
    )
    for label, upset in (("calm", False), ("upset", True))[quick:]:
        contest(study, label, case(upset), ["cA", "cAf", "UA"], quick)
    return study
