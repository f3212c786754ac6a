"""Write the two simulated logs that the example configurations read: python examples/simulate_logs.py"""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

import mhe
from mhe.files.config import Config
from mhe.models.plants import tclab

HERE = Path(__file__).parent


def lab() -> str:
    """Ten minutes of heater steps, on a board with U = 5, alpha1 = 0.008, alpha2 = 0.004 and tau = 15."""
    u = np.repeat([[0, 0], [80, 0], [80, 60], [20, 100], [50, 10]], [10, 140, 150, 150, 150], axis=0)
    board = {"U": 5, "alpha1": 0.008, "alpha2": 0.004, "tau": 15, "Ta": 21}
    run = tclab.build().simulate([21] * 4, u, dt=1, p=board, Q=mhe.sd(0.05, 0.05, 0.02, 0.02), R=mhe.sd(0.15), seed=0)
    rows = (f"{t:g},{q1:g},{q2:g},{t1:.2f},{t2:.2f}" for t, (q1, q2), (t1, t2) in zip(run.t, u, run.y, strict=True))
    return "\n".join(["Time (s),Q1,Q2,T1,T2", *rows, ""])


def reactor() -> str:
    """Half an hour in which UA fouls from 50,000 to 48,000. Every 3 minutes a sample is taken, and known 2 later."""
    model, k = Config.load(HERE / "reactor" / "reactor.toml").model, np.arange(300)
    coolant = np.where(k // 40 % 2, 292.0, 299.0)
    noise = {"Q": mhe.sd(0.002, 0.1), "R": mhe.sd(0.5, 0.005)}
    run = model.simulate([0.88, 324], coolant, dt=0.1, p={"UA": np.linspace(5e4, 4.8e4, 300)}, seed=0, **noise)
    run.y[[70, 155, 230], 0] += 12
    stamps = [f"{datetime(2024, 5, 14, 8) + timedelta(seconds=6 * int(row)):%d.%m.%Y %H:%M:%S}" for row in k]
    lines = ["Timestamp;Coolant (K);Reactor (K);Lab cA (mol/L);Sampled at"]
    for row in k:
        temperature = "Bad" if 100 <= row < 108 else f"{run.y[row, 0]:.2f}"
        result, sampled = (f"{run.y[row - 20, 1]:.4f}", stamps[row - 20]) if row % 30 == 25 else ("", "")
        values = f"{coolant[row]:.1f};{temperature};{result}".replace(".", ",")
        lines.append(f"{stamps[row]};{values};{sampled}")
    return "\n".join([*lines, ""])


if __name__ == "__main__":
    (HERE / "tclab-simulated.csv").write_text(lab())
    (HERE / "reactor" / "simulated.csv").write_text(reactor())
