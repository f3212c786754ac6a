"""Biomass in a fed-batch culture of baker's yeast, from the measured off-gas alone. Needs --data.

yeast/F4 and yeast/F5 are the folders of those names in Examples/example_data of P. Senck's biomoni
(github.com/PSenck/biomoni, GPL-3.0-or-later). The model follows Sonnleitner and Käppeli (Biotechnol. Bioeng. 28, 1986).
"""

from mhe.case_studies import _measured
from mhe.files.config import Config
from mhe.files.tables import Format
from mhe.reports.study import Study

# Each sd, wander and value, with its sd0, comes from `mhe tune examples/yeast.toml F4/* --free-run`.
SETTINGS = """
model = "yeast"
dt = 0.0166667
log = { time_unit = "h" }
columns = { CO2 = "Concentration", feed = "SUBS_A", air = "AIRSP", cX = false, cS = false, cE = false }
reference = { X = "cX" }

[states]
X = { x0 = 2, sd0 = 0.7 }    # the inoculum was in fact 1.34 g/L
S = { x0 = 3, sd0 = 0.5 }
E = { x0 = 0, sd0 = 0.01 }
V = { x0 = 0.5, sd0 = 0.005 }
gas = { x0 = 0.04, sd0 = 0.05 }

[outputs]
CO2 = { sd = 0.0807, wander = { sd = 0.0803, time = 0.426 } }
cX = { sd = 0.451 }
cS = { sd = 0.687 }
cE = { sd = 1.30 }

[parameters]
pump = 0.00276
uptake = { value = 1.676, sd0 = 0.0135, wander = { sd = 0.140, time = 0.426 } }
capacity = { value = 0.3755, sd0 = 0.0063, wander = { sd = 0.0237, time = 0.426 } }
ethanol_uptake = { value = 0.2733, sd0 = 0.0044, wander = { sd = 0.0339, time = 0.426 } }
Yox = { value = 0.5818, sd0 = 0.0042 }
Yred = { value = 0.07945, sd0 = 0.0056 }
YE = { value = 0.8012, sd0 = 0.0075 }
Yferm = { value = 0.5205, sd0 = 0.0065 }
gain = { value = 0.8974, sd0 = 0.015 }
lag = { value = 0.1271, sd0 = 0.0065 }
"""
NIGHT = 12  # h; no assay was taken from 8 to 22 h


def run(quick: bool = False, data: _measured.Folder = None) -> Study:
    files = _measured.find(data, "yeast/F5/CO2.dat", "yeast/F5/online.CSV", "yeast/F5/offline.csv")
    config = Config(SETTINGS, files[0].with_name("yeast.toml"))
    log = config.read_log(files, Format(end=4.1) if quick else None)
    study = Study(
        "Biomass of baker's yeast from the off-gas",
        "The model was fitted on one fed-batch run, F4, and is run here on another, F5. The estimators read the CO2 "
        "in the off-gas each minute, and start from an inoculum that is guessed 50 % high. They are scored against "
        "the laboratory's assays of the biomass X, in g/L. Time is in h. The runs are from P. Senck's biomoni.",
    )
    runs = _measured.contest(config.arguments(log), log.y, log.u, log.t, quick)
    t, assays = log.reference["X"]
    days = {"first day": t < NIGHT, "second day": t >= NIGHT}
    _measured.score(study, runs, config.model, "X", t, assays, parts=days)
    return study
