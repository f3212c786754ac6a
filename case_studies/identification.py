"""From a PRBS test to a model to constrained MPC, against a tuned PID, on a simulated bath and pressure cell."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import differential_evolution, lsq_linear
from scipy.signal import max_len_seq

import mhe
from mhe._base import plots
from mhe._base.checks import Array
from mhe.identification import Identified, identify
from mhe.models.plants import bath_and_cell
from mhe.reports.study import Study

PLANT = bath_and_cell.build()
LOW, HIGH, REST = 4.0, 20.0, 8.5  # mA
NOISE = 0.02  # °C
MOVE_WEIGHT = 0.02  # MPC minimises Σ error² + MOVE_WEIGHT Σ move², in °C and mA.
# Set-point steps at minutes 10 and 210, and the room cools by 3 °C at minute 400.
MINUTES = np.arange(600)
STEPS, AMBIENT = 8.0 * (MINUTES >= 10) - 5.0 * (MINUTES >= 210), 22.0 - 3 * (MINUTES >= 400)

Controller = Callable[[float, float], float]


def one_minute() -> ca.Function:
    """(x, current, ambient) → the plant's state a minute later."""
    problem = {"x": PLANT.x, "p": ca.vertcat(PLANT.u, PLANT.p), "ode": PLANT.dynamics(PLANT.x, [], PLANT.u, PLANT.p)[0]}
    step = ca.integrator("step", "rk", problem, 0, 1, {"number_of_finite_elements": 3, "simplify": True})
    return ca.Function("minute", [PLANT.x, PLANT.u, PLANT.p], [step(x0=PLANT.x, p=problem["p"])["xf"]])


def mpc(found: Identified, estimator: Any, horizon: int = 120) -> Controller:
    """Offset-free MPC within the heater's limits. It does not see set-point changes coming."""
    powers = np.array([found.C[0] @ np.linalg.matrix_power(found.A, k) for k in range(horizon + 1)])
    effect = np.tril(toeplitz(powers[:-1] @ found.B[:, 0]))
    drift = np.cumsum(powers[:-1] @ found.x_offset) + found.y_offset
    # The current is held over blocks that lengthen along the horizon.
    block = np.floor(np.arange(horizon) ** 0.7).astype(int)
    blocks = np.eye(block[-1] + 1)[block]
    moves = np.sqrt(MOVE_WEIGHT) * (np.eye(blocks.shape[1]) - np.eye(blocks.shape[1], k=-1))
    matrix, last = np.vstack([effect @ blocks, moves]), REST

    def control(reading: float, target: float) -> float:
        nonlocal last
        estimate = estimator.update([reading])
        free = powers[1:] @ estimate.x + drift + effect.sum(axis=1) * (estimate["current_disturbance"] - found.u_offset)
        wanted = np.concatenate([target - free, np.sqrt(MOVE_WEIGHT) * last * np.eye(len(moves))[0]])
        last = float(lsq_linear(matrix, wanted, (LOW, HIGH), method="bvls").x[0])
        estimator.predict([last])
        return last

    return control


def pid_step(settings: Any, memory: Any, reading: Any, target: Any) -> tuple[Any, list[Any]]:
    """A PID with a filtered derivative of the reading, and back-calculation against windup. It takes symbols too."""
    gain, integral_time, derivative_time, filter_time, tracking_time = (settings[i] for i in range(5))
    integral, filtered = memory[0], memory[1]
    slope = (reading - filtered) / (1 + filter_time)
    wanted = integral + gain * (target - reading - derivative_time * slope)
    current = ca.fmin(ca.fmax(wanted, LOW), HIGH)
    integral += gain * (target - reading) / integral_time + (current - wanted) / tracking_time
    return current, [integral, filtered + slope]


def pid(settings: Array, start: float) -> Controller:
    memory = [REST, start]

    def control(reading: float, target: float) -> float:
        current, memory[:] = pid_step(settings, memory, reading, target)
        return float(current)

    return control


def tune_pid(minute: ca.Function, rest: Array, power: int, generations: int) -> Array:
    """The settings with the least Σ |error|^power + MOVE_WEIGHT Σ move², on the true plant and this very scenario."""
    state, given, settings = ca.SX.sym("state", len(rest) + 2), ca.SX.sym("given", 3), ca.SX.sym("settings", 5)
    x, (target, ambient, noise) = state[2:], ca.vertsplit(given)
    current, memory = pid_step(settings, state, x[-1] + noise, target)
    after = ca.vertcat(*memory, minute(x, current, ambient))
    loop = ca.Function("loop", [state, given, settings], [after, x[-1], current]).mapaccum(len(MINUTES))
    targets = rest[-1] + STEPS
    scenario = ca.DM(np.array([targets, AMBIENT, np.random.default_rng(99).normal(0, NOISE, len(MINUTES))]))

    def cost(logarithms: Array) -> float:
        _, cell, currents = loop([REST, rest[-1], *rest], scenario, np.exp(logarithms))
        moves = np.diff(currents.full().ravel(), prepend=REST)
        return float(np.sum(np.abs(cell.full().ravel() - targets) ** power) + MOVE_WEIGHT * moves @ moves)

    ranges = np.log([(0.1, 30), (5, 5000), (0.5, 100), (0.05, 20), (1, 5000)])
    return np.exp(
        differential_evolution(cost, ranges, maxiter=generations, popsize=8, tol=1e-4, seed=0, polish=False).x
    )


def figures(errors: Array, currents: Array) -> dict[str, float]:
    moves, first = np.diff(currents, prepend=REST), errors[10:210]
    return {
        "cost": float(errors @ errors + MOVE_WEIGHT * moves @ moves),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "mean_abs_error": float(np.abs(errors).mean()),
        "overshoot": float(first.max()),
        "settling_min": float(np.flatnonzero(np.abs(first) > 0.1)[-1] + 1),
        "upset": float(np.abs(errors[400:]).max()),
        "travel_mA": float(np.abs(moves).sum()),
    }


def closed_loop(control: Controller, minute: ca.Function, rest: Array, seed: int) -> tuple[Array, Array, float]:
    """The cell's true temperature, the current, and the median milliseconds that the controller took."""
    x, rng, rows = rest, np.random.default_rng(seed), []
    for step, ambient in zip(STEPS, AMBIENT, strict=True):
        reading, began = x[-1] + rng.normal(0, NOISE), perf_counter()
        current = control(reading, rest[-1] + step)
        rows.append((x[-1], current, perf_counter() - began))
        x = minute(x, current, ambient).full().ravel()
    cell, currents, seconds = np.transpose(rows)
    return cell, currents, 1e3 * float(np.median(seconds))


def prbs_test(minute: ca.Function, rest: Array, seed: int) -> tuple[Array, Array]:
    """57 hours of readings and currents between 7 and 10 mA, as in the paper, while the room swings by 0.3 °C."""
    rng, rows = np.random.default_rng(seed), 3420
    currents = np.repeat(7.0 + 3 * np.roll(max_len_seq(7)[0], rng.integers(127)), 27)[:rows]
    room = 22 + 0.3 * np.sin(2 * np.pi * (np.arange(rows) / 1440 + rng.random()))
    cell = minute.mapaccum(rows)(rest, currents[None], room[None]).full()[-1]
    return np.append(rest[-1], cell[:-1]) + rng.normal(0, NOISE, rows), currents


def run(quick: bool = False) -> Study:
    minute, seeds, split = one_minute(), range(1 if quick else 5), 2565
    rest = minute.mapaccum(2000)(np.full(len(PLANT.states), 45.0), REST, 22.0).full()[:, -1]
    powers = {"PID for squared error": 2, "PID for absolute error": 1}
    settings = {name: tune_pid(minute, rest, power, 1 if quick else 60) for name, power in powers.items()}
    scores: dict[str, list[dict[str, float]]] = {}
    for seed in reversed(seeds):
        y, u = prbs_test(minute, rest, seed)
        found = identify({"T": y[:split]}, {"current": u[:split]}, order=15 if quick else None, dt=1.0)
        # An unknown offset on the current takes up the room's changes and the model's error in gain.
        offset = {"current": mhe.Disturbance(sd=0.3, drift=0.01)}
        controllers = {"MPC with MHE": mpc(found, mhe.MHE(found.model, horizon=10, estimate=offset, **found.tuning))}
        controllers |= {name: pid(values, rest[-1]) for name, values in settings.items()}
        runs = {name: closed_loop(control, minute, rest, 100 + seed) for name, control in controllers.items()}
        for name, (cell, currents, step_ms) in runs.items():
            scores.setdefault(name, []).append(figures(cell - rest[-1] - STEPS, currents) | {"step_ms": step_ms})

    study = Study(
        "From a test to a model to a controller",
        "The application of Won, Yoon, Lee and Lee (2007), on a simulated stand-in for their rig: a heater warms an "
        "air bath, and the bath a thick-walled cell. A PRBS test gives a linear model, which MHE and MPC then use.",
    )
    study.heading("Control")
    study.metrics = {
        name: {key: float(np.mean([r[key] for r in rows])) for key in rows[0]} for name, rows in scores.items()
    }
    figure, (above, below) = plots.panels(["cell temperature (°C)", "heater signal (mA)"], "minutes")
    above.plot(MINUTES, rest[-1] + STEPS, "k--", linewidth=1, label="set point")
    for name, (cell, currents, _) in runs.items():
        above.plot(MINUTES, cell, label=name)
        below.step(MINUTES, currents, where="post", linewidth=1)
    plots.legend(figure)
    study.figure(figure, "Two set-point steps, then at minute 400 the room cools by 3 °C. Simulated.")
    study.records("controller", study.metrics)
    study.text(
        f"Means over {len(seeds)} seeded tests and runs. MPC minimises the cost Σ error² + {MOVE_WEIGHT} Σ move², and "
        "knows only the identified model. Each PID's five settings were optimised on the true plant for this very "
        f"scenario: one for that cost, and one for Σ |error| + {MOVE_WEIGHT} Σ move², which damps it better."
    )
    study.text(
        "Errors are of the true temperature from its set point, in °C. The heater's limits set most of the RMSE. "
        "Overshoot and settling (to 0.1 °C, within 200 min) are for the first step. The upset is the largest error "
        "after the room cools."
    )
    titles = ["settings", "gain (mA/°C)", "integral (min)", "derivative (min)", "filter (min)", "tracking (min)"]
    study.table(titles, ([name, *values] for name, values in settings.items()))
    show_model(study, found, y, u, split)
    return study


def show_model(study: Study, found: Identified, y: Array, u: Array, split: int) -> None:
    check, t = found.validate(y, u, split), np.arange(len(y))
    study.heading("Identification")
    study.text(
        f"The first {split} minutes gave an ARX model of order {found.order} with {found.components[0]} latent "
        f"vectors, truncated to {found.states} states. The rest of the test was held out."
    )
    figure, (above, below) = plots.panels(["cell temperature (°C)", "heater signal (mA)"], "minutes")
    above.plot(t, y, color="0.55", linewidth=2, label="readings (simulated)")
    above.plot(t[split:], check.free_run, linewidth=1, label="held-out free run")
    below.step(t, u, where="post", linewidth=1)
    plots.legend(figure)
    study.figure(figure, "The PRBS test. The free run uses the heater signal alone.")
    rows = ([kind, check.rmse[kind][0], check.fit[kind][0]] for kind in check.rmse)
    study.table(["held-out prediction", "RMSE (°C)", "fit (%)"], rows)
