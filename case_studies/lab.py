"""The Temperature Control Lab after a sensor is lost, on measured logs. Needs --data.

tclab/dowling_step.csv and tclab/dowling_sine.csv were measured by the Dowling lab, University of Notre Dame. They are
data/tclab_step_test.csv and data/tclab_sine_test_5min_period.csv of github.com/dowlinglab/pyomo-doe (BSD-3-Clause).
The model is that of APMonitor's course.
"""

import numpy as np

from mhe.case_studies import _measured
from mhe.files.config import Config
from mhe.files.tables import Format
from mhe.reports.study import Study

# From `mhe tune examples/tclab.toml dowling_step.csv`. The second heater is off in both logs, so alpha2 plays no part.
SETTINGS = """
model = "tclab"
dt = 1

[states]
H1 = { x0 = "T1", sd0 = 1, noise = 0.0146 }
H2 = { x0 = "T2", sd0 = 1, noise = 0.132 }
T1 = { x0 = "T1", sd0 = 1, noise = 0.0247 }
T2 = { x0 = "T2", sd0 = 1, noise = 0.0333 }

[outputs]
T1 = { sd = 0.0895 }
T2 = { sd = 0.0778 }

[parameters]
U = { value = 5.313, sd0 = 0.156 }
alpha1 = { value = 0.01048, sd0 = 0.000125 }
tau = { value = 16.46, sd0 = 1.33 }
Ta = { value = ["T1", "T2"] }    # the mean of the two first readings
"""
LOST = 300  # s, one period of the heater's sine


def run(quick: bool = False, data: _measured.Folder = None) -> Study:
    (sine,) = _measured.find(data, "tclab/dowling_sine.csv")
    config = Config(SETTINGS, sine.with_name("lab.toml"))
    log = config.read_log(sine, Format(end=LOST + 150) if quick else None)
    study = Study(
        "The Temperature Control Lab without its first sensor",
        f"The model was fitted on a step test, and is run here on a sine test. From {LOST} s on, the estimators get no "
        "reading of T1, the sensor on the heater that is in use. They carry on from its power and from T2, and are "
        "scored against the withheld readings, in °C. The Dowling lab at the University of Notre Dame measured both "
        "logs.",
    )
    y, lost = log.y.copy(), log.t >= LOST
    y[lost, 0] = np.nan
    runs = _measured.contest(config.arguments(log), y, log.u, log.t, quick)
    _measured.score(study, runs, config.model, "T1", log.t[lost], log.y[lost, 0])
    return study
