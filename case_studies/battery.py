"""A lithium-ion cell's state of charge from a wrong start, on measured drive cycles. Needs --data.

The Panasonic 18650PF cell was measured at 25 °C by P. Kollmeyer, University of Wisconsin-Madison ("Panasonic 18650PF
Li-ion Battery Data", Mendeley Data). battery/Cycle_1.csv and battery/US06.csv hold means over 1 s, as Time, Current,
Voltage and soc_ref, which is the tester's charge counter over 2.995 Ah. battery/ocv.csv holds soc and the voltage of
the C/20 discharge plus 7 mV.
"""

from mhe.case_studies import _measured
from mhe.files.config import Config
from mhe.files.tables import Format
from mhe.reports.study import Study

# With a copy of examples/battery.toml beside the data, the voltage's sd, each wander, and each value and sd0 come from
#     mhe tune battery.toml Cycle_1.csv --free-run --set model_options.ocv=ocv.csv
SETTINGS = """
model = "battery"
model_options = { ocv = "ocv.csv" }
dt = 1
reference = { soc = "soc_ref" }

[states]
soc = { x0 = 0.6, sd0 = 0.3 }    # the cell is in fact full
v1 = { x0 = 0, sd0 = 0.01 }
v2 = { x0 = 0, sd0 = 0.01 }

[outputs]
Voltage = { sd = 0.0132, wander = { sd = 0.01201, time = 129.2 } }

[parameters]
capacity = 2.995
R0 = { value = 0.02979, sd0 = 0.00007, wander = { sd = 0.00489, time = 129.2 } }
R1 = { value = 0.02102, sd0 = 0.00019, wander = { sd = 0.00842, time = 129.2 } }
R2 = { value = 0.03440, sd0 = 0.00022, wander = { sd = 0.02367, time = 129.2 } }
tau1 = { value = 21.20, sd0 = 0.31 }
tau2 = { value = 590.1, sd0 = 12 }
empty = { value = 22.49, sd0 = 0.56 }
width = { value = 0.04406, sd0 = 0.0004 }
"""


def run(quick: bool = False, data: _measured.Folder = None) -> Study:
    cycle, curve = _measured.find(data, "battery/US06.csv", "battery/ocv.csv")
    config = Config(SETTINGS, curve.with_name("battery.toml"))
    log = config.read_log(cycle, Format(end=60) if quick else None)
    study = Study(
        "A lithium-ion cell's state of charge",
        "A circuit with two RC pairs was fitted on one drive cycle, and is run here on another, US06. The estimators "
        "read the voltage and the current, and start at a charge of 0.6 where the cell is full. They are scored "
        "against the tester's charge counter, on a scale from 0 to 1. Time is in s. The cell is a Panasonic 18650PF, "
        "measured by P. Kollmeyer at the University of Wisconsin-Madison.",
    )
    runs = _measured.contest(config.arguments(log), log.y, log.u, log.t, quick)
    _measured.score(study, runs, config.model, "soc", *log.reference["soc"])
    return study
