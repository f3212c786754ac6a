"""The case studies on measured data, against measurements that their estimators are not given."""

import json
from pathlib import Path

import numpy as np
import pytest

from mhe.case_studies import battery, fermentation
from mhe.cli import main
from mhe.files.config import Config

pytestmark = pytest.mark.usefixtures("undrawn_figures")


def errors(metrics):
    """The three estimators' RMSE, and the model's. No step may fail, and only the EKF may leave the bounds."""
    assert not any(row["failed"] for row in metrics.values())
    assert metrics["MHE"]["violations"] == metrics["UKF"]["violations"] == 0
    return np.array([metrics[name]["rmse"] for name in ("MHE", "EKF", "UKF")]), metrics["model alone"]["rmse"]


def test_all_three_stand_in_for_the_labs_lost_sensor_equally_well(measured, tmp_path, monkeypatch):
    folder = measured("tclab/dowling_sine.csv").parents[1]
    monkeypatch.setenv("MHE_DATA", str(tmp_path))  # --data wins
    assert main(["demo", "lab", "--quick", "--data", str(folder), "-o", str(tmp_path)]) == 0
    found, alone = errors(json.loads((tmp_path / "metrics.json").read_text()))
    # An estimator that read the sensor would be within its noise of 0.09.
    assert found.min() > 0.15 and found.max() < min(1.1 * found.min(), 0.85 * alone, 0.5)
    assert "Dowling" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_all_three_find_the_cells_charge_to_a_point_and_the_ekf_overfills_it(measured, monkeypatch, uncompiled):
    monkeypatch.setenv("MHE_DATA", str(measured("battery/US06.csv").parents[1]))
    metrics = battery.run(quick=True).metrics
    found, alone = errors(metrics)
    assert found.max() < 0.01 and alone == pytest.approx(1 - 0.6, abs=0.005)
    assert metrics["EKF"]["violations"] > 0 and metrics["MHE"]["within_2_sd"] > 0.9


def test_the_off_gas_corrects_a_wrong_inoculum_equally_well_in_all_three(measured):
    found, alone = errors(fermentation.run(quick=True, data=measured("yeast/F5").parents[1]).metrics)
    assert found.max() < min(1.1 * found.min(), 0.7 * alone, 0.6)


@pytest.mark.parametrize(
    "name, file", [("lab", "dowling_sine.csv"), ("battery", "ocv.csv"), ("fermentation", "offline.csv")]
)
def test_a_study_without_its_data_names_the_files(name, file, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("MHE_DATA", raising=False)
    for given, cause in (([], "MHE_DATA"), (["--data", str(tmp_path)], "has no")):
        assert main(["demo", name, "-o", str(tmp_path), *given]) == 1
        said = " ".join(capsys.readouterr().err.split())
        assert file in said and cause in said


def test_a_simulated_study_refuses_data(tmp_path, capsys):
    assert main(["demo", "--data", str(tmp_path), "-o", str(tmp_path)]) == 1
    assert "reads no data" in capsys.readouterr().err


def test_the_cells_curve_is_found_from_its_configuration_wherever_that_is_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell").mkdir()
    Path("ocv.csv").write_text("soc,ocv\n0,1\n1,2\n")
    Path("cell/ocv.csv").write_text("soc,ocv\n0,3\n1,4\n")
    Path("cell/cell.toml").write_text(battery.SETTINGS)
    config = Config.load("cell/cell.toml")
    for each in (config, Config.load(config.save("tuned/deeper/cell.toml"))):
        given = each.arguments()
        assert each.model.simulate(given["x0"], [[0]], dt=1).y[0, 0] == pytest.approx(3.6)
    with pytest.raises(ValueError, match="ocv: expected the name of a file"):
        config.changed({"model_options.ocv": 3})
