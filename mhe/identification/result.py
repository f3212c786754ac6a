"""What `identify` returns and `load` reads."""

from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks, kalman
from mhe._base.checks import Array
from mhe._base.errors import EstimationError, InputError
from mhe._base.noise import whitener
from mhe.identification import storage
from mhe.identification.linear import radius, respond
from mhe.models.model import Model


@dataclass(frozen=True, eq=False)
class Validation:
    """Two predictions of the readings `y`, each (rows, ny), from the first held-out row on.

    `free_run` uses the inputs alone. `one_step` also uses every earlier reading, which flatters a model.
    """

    y: Array
    free_run: Array
    one_step: Array

    @property
    def rmse(self) -> dict[str, Array]:
        """{"free run": (ny,), "one step": (ny,)}, in the outputs' units. NaN for an output without readings."""
        return {"free run": self._rms(self.y - self.free_run), "one step": self._rms(self.y - self.one_step)}

    @property
    def fit(self) -> dict[str, Array]:
        """100 (1 − RMSE / the readings' standard deviation): 100 % is exact, and 0 no better than their mean."""
        spread = self._rms(self.y - self._mean(self.y))
        return {kind: 100 * (1 - rmse / np.where(spread > 0, spread, np.nan)) for kind, rmse in self.rmse.items()}

    def _mean(self, values: Array) -> Array:
        present = np.isfinite(self.y)
        with np.errstate(invalid="ignore"):
            return np.where(present, values, 0).sum(axis=0) / present.sum(axis=0)

    def _rms(self, errors: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.sqrt(self._mean(np.where(np.isnan(errors), np.inf, errors) ** 2))


@dataclass(frozen=True, eq=False, repr=False)
class Identified:
    """A discrete linear model in the data's units, with covariances to start an estimator from.

        x(k+1) = A x(k) + B (u(k) − u_offset) + x_offset + w,   w ~ N(0, Q)
          y(k) = C x(k) + D (u(k) − u_offset) + y_offset + v,   v ~ N(0, R)

    x = 0 is the data's mean, and `P0` the spread of the state around it. `x_offset` is there because the mean of a log
    need not be a steady state. D is zero unless `feedthrough` was asked for. `dt` is None where no period was given.

    The rest says how the model came about: the regression `method`, the ARX `order`, the latent `components` of each
    output, `variance[output]` (a row a latent vector: the % of the regressors' and of the output's variance that it
    explains), the `hankel` values of the unreduced model with the signals divided by `u_scale` and `y_scale`, the
    `outliers` as (experiment, row, output), `notes` on anything unusual, and the `rows` that each output was fitted to.
    `same_row` has (output, input, "feedthrough" or "feedback") for each pair that moves together in a row, if D is 0.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    x_offset: Array
    u_offset: Array
    y_offset: Array
    P0: Array
    Q: Array
    R: Array
    dt: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    method: str
    order: int
    components: tuple[int, ...]
    variance: dict[str, Array]
    hankel: Array
    u_scale: Array
    y_scale: Array
    outliers: tuple[tuple[int, int, str], ...]
    notes: tuple[str, ...]
    rows: tuple[int, ...] = ()
    same_row: tuple[tuple[str, str, str], ...] = ()

    def __post_init__(self) -> None:
        # `model` is built once from these arrays, so they must not change.
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @cached_property
    def model(self) -> Model:
        """The `Model`, with the states x_0, x_1, ... and the data's names for inputs and outputs."""
        prefix = "x_"
        while any(name.startswith(prefix) for name in self.inputs + self.outputs):
            prefix += "_"
        x = ca.vertcat(*(ca.SX.sym(f"{prefix}{i}") for i in range(self.states)))
        u = ca.vertcat(*map(ca.SX.sym, self.inputs))
        moves = u - ca.DM(self.u_offset)
        step = ca.DM(self.A) @ x + ca.DM(self.B) @ moves + ca.DM(self.x_offset)
        y = ca.vertsplit(ca.DM(self.C) @ x + ca.sparsify(ca.DM(self.D)) @ moves + ca.DM(self.y_offset))
        return Model(x=x, u=u, next=step, y=dict(zip(self.outputs, y, strict=True)), dt=self.dt)

    @property
    def tuning(self) -> dict[str, Any]:
        """`x0`, `P0`, `Q` and `R`, as in `mhe.MHE(result.model, horizon=10, **result.tuning)`."""
        return {"x0": np.zeros(self.states), "P0": self.P0.copy(), "Q": self.Q.copy(), "R": self.R.copy()}

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.A)

    @property
    def poles(self) -> Any:
        """The eigenvalues of A, slowest first."""
        poles = np.linalg.eigvals(self.A)
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    @property
    def stable(self) -> bool:
        """Whether every pole is inside the unit circle."""
        return radius(self.A) < 1 - 1e-9

    @property
    def gain(self) -> Array:
        """The steady-state gains C (I − A)⁻¹ B + D, (ny, nu). NaN if a pole lies at 1."""
        if np.abs(self.poles - 1).min() < 1e-9:
            return np.full((len(self.outputs), len(self.inputs)), np.nan)
        return self.C @ np.linalg.solve(np.eye(self.states) - self.A, self.B) + self.D

    def simulate(self, u: Any, x0: Any = None) -> Array:
        """The free run (rows, ny) under the inputs `u` (rows, nu), from the data's mean or from the state `x0`."""
        y = self._free_run(self._start(x0), *self._driven(u))
        if not np.isfinite(y).all():
            raise EstimationError(f"the free run overflows: the model has a pole of modulus {radius(self.A):.4g}")
        return y

    def validate(self, y: Any, u: Any, start: int = 1, x0: Any = None) -> Validation:
        """Predict the rows from `start` on, both ways. A Kalman filter on the rows before sets the starting state.

        The filter starts at row 0, from the data's mean or from the state `x0`.
        """
        y, (forcing, direct) = checks.series("y", y, self.outputs, missing=True), self._driven(u)
        if len(forcing) != len(y):
            raise InputError(f"u: expected {len(y)} rows, as y has, got {len(forcing)}")
        start = checks.whole("start", start, maximum=len(y) - 1)
        predicted, x, P = np.empty((len(y), self.states)), self._start(x0), self.P0
        complete = whitener(self.R, np.ones(len(self.outputs), dtype=bool))
        for k, (reading, present) in enumerate(zip(y - direct, np.isfinite(y), strict=True)):
            predicted[k] = x
            T = complete if present.all() else whitener(self.R, present)
            correction = kalman.correct(P, T @ self.C, T @ np.where(present, reading - self.C @ x, 0))
            x, P = self.A @ (x + correction.step) + forcing[k], kalman.propagate(self.A, correction.cov, self.Q)
        one_step = predicted[start:] @ self.C.T + direct[start:]
        return Validation(y[start:], self._free_run(predicted[start], forcing[start:], direct[start:]), one_step)

    def to_scipy(self) -> Any:
        """A `scipy.signal.StateSpace` for deviations from a steady state: it has no offsets."""
        from scipy.signal import StateSpace

        return StateSpace(*self._matrices(), dt=self.dt or 1.0)

    def to_control(self) -> Any:
        """A python-control `StateSpace` for deviations from a steady state. It needs the `control` extra."""
        try:
            import control
        except ImportError as error:
            raise ImportError("to_control needs python-control: pip install control") from error
        # python-control reserves the dot for "system.signal".
        inputs, outputs = ([name.replace(".", "_") for name in names] for names in (self.inputs, self.outputs))
        return control.ss(*self._matrices(), self.dt or 1.0, inputs=inputs, outputs=outputs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file, which `mhe.identification.load` and a configuration's `model` read.

        It is one JSON object of names and numbers, and nothing in it is run. `format` is "mhe-linear-model" and
        `version` is 1. The other keys are this class's fields, with matrices as lists of rows.
        """
        storage.write({field.name: getattr(self, field.name) for field in fields(self)}, path)

    def _matrices(self) -> tuple[Array, ...]:
        return self.A.copy(), self.B.copy(), self.C.copy(), self.D.copy()

    def _start(self, x0: Any) -> Array:
        return np.zeros(self.states) if x0 is None else checks.vector("x0", x0, self.model.states)

    def _driven(self, u: Any) -> tuple[Array, Array]:
        """What the inputs and offsets add to the next state, and to the outputs."""
        moves = checks.series("u", u, self.inputs) - self.u_offset
        return moves @ self.B.T + self.x_offset, moves @ self.D.T + self.y_offset

    def _free_run(self, start: Array, forcing: Array, direct: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return respond(self.A, np.vstack([start, forcing])[:-1]) @ self.C.T + direct

    def __repr__(self) -> str:
        latent = "" if self.method == "ridge" else f", components {self.components}"
        return (
            f"Identified({self.states} states, {len(self.inputs)} inputs, {len(self.outputs)} outputs; "
            f"ARX({self.order}) by {self.method}{latent})"
        ) + "".join(f"\n  {note}" for note in self.notes)


def load(path: str | PathLike[str]) -> Identified:
    """Read a model file that `Identified.save` or `mhe identify` wrote, in this release or an earlier one."""
    return Identified(**storage.read(path))
