"""Reduce a model to the principal components of its own states (Galerkin projection)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import covariance
from mhe._base.results import Estimate, History, Layout
from mhe._window.constraints import Constraint
from mhe.models.model import Model
from mhe.models.simulation import Simulation


@dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """x ≈ mean + basis · a, where a holds the states mode_0, mode_1, ... of the reduced `model`.

    `full` is the original model. `basis` (nx, modes) and `mean` (nx,) are in its units. `explained[i]` is the share of
    the snapshots' scaled variance that the first i + 1 components hold, for every component, kept or not.
    """

    model: Model
    full: Model
    mean: Array
    basis: Array
    explained: Array
    _projector: Array
    _left_out: Array

    def project(self, x: Any) -> Array:
        """The modes nearest to the full states `x`: one state (nx,) or a dict, or a row a sample."""
        return (_points("x", x, self.full.states) - self.mean) @ self._projector.T

    def covariance(self, cov: Any) -> Array:
        """`P0` or `Q` for the reduced model, from one that is stated for the full states."""
        projected = self._projector @ covariance("cov", cov, self.full.states) @ self._projector.T
        return (projected + projected.T) / 2

    def expand(self, reduced: Any) -> Any:
        """The full states of an array of modes, or an `Estimate` or `History` with the full states in place of modes.

        Their covariance includes the snapshots' spread in the components that were left out.
        """
        if not isinstance(reduced, Estimate | History):
            return self.mean + _points("reduced", reduced, self.model.states) @ self.basis.T
        given, nx = reduced.layout, len(self.mean)
        if given.states != self.model.states:
            raise InputError(
                f"reduced: expected a result of the reduced model, with {len(self.model.states)} modes; "
                f"got one with the states {', '.join(given.states):.80}"
            )
        layout = Layout(self.full.states, given.unknowns, given.algebraics, given.outputs)
        values = np.empty((*reduced.values.shape[:-1], layout.size))
        values[..., layout.z.start :] = reduced.values[..., given.z.start :]
        if isinstance(reduced, History):
            result: Any = History(layout, reduced.t.copy(), values, reduced.y.copy(), reduced.outcomes)
            result.timing = reduced.timing and {phase: times.copy() for phase, times in reduced.timing.items()}
        else:
            result = Estimate(layout, reduced.t, values, reduced.outcome)
            result.timing = reduced.timing and dict(reduced.timing)
        lift = np.zeros((layout.n, given.n))
        lift[:nx, : given.nx], lift[nx:, given.nx :] = self.basis, np.eye(given.n - given.nx)
        result.mean[:], result.cov[:] = reduced.mean @ lift.T, lift @ reduced.cov @ lift.T
        result.x[:] += self.mean
        result.P[:] += self._left_out @ self._left_out.T
        return result

    @property
    def constraints(self) -> list[Constraint]:
        """The full states' bounds, for `MHE(reduction.model, constraints=...)`. They are not bounds on the modes."""
        lower, upper = self.full.limits(self.full.states)
        x = ca.DM(self.mean) + ca.DM(self.basis) @ self.model.x
        bounded = (np.isfinite(lower) | np.isfinite(upper)) & self.basis.any(axis=1)
        return [Constraint(x[i], float(lower[i]), float(upper[i])) for i in np.flatnonzero(bounded).tolist()]

    def __repr__(self) -> str:
        nx, kept = self.basis.shape
        return (
            f"Reduction({nx} states to {kept} modes, which hold {100 * self.explained[kept - 1]:.6g} % of the variance)"
        )


def reduce(
    model: Model, snapshots: Any, states: int | None = None, *, variance: float | None = None, scale: Any = None
) -> Reduction:
    """Project `model` onto the leading principal components V of `snapshots`, with S = diag(scale):

        x ≈ mean + S V a,   da/dt = Vᵀ S⁻¹ f(x, z, u, p),   y = h(x, z, u, p)

    `snapshots` holds a row of states a sample: an array, a table, a `Simulation`, a `History`, or a list of those.
    Give the number of `states` to keep, or the share of the `variance` (by default 0.9999). `scale` holds a typical
    change of each state; give it where their units differ. Inputs, parameters, algebraic variables and outputs stay.
    """
    if not isinstance(model, Model):
        raise InputError(f"model: expected an mhe.Model, got {model!r:.80}")
    if states is not None and variance is not None:
        raise InputError("states, variance: give one or the other")
    share = 0.9999 if variance is None else checks.scalar("variance", variance, above=0)
    if share > 1:
        raise InputError(f"variance: expected a share of at most 1, got {share:g}")
    X, sizes = _snapshots(snapshots, model), _scale(scale, model)
    mean = X[0] + (X - X[0]).mean(axis=0)
    _, values, axes = np.linalg.svd((X - mean) / sizes, full_matrices=False)
    # The snapshots carry rounding in proportion to their size, not to their spread.
    rank = int((values > 10 * np.finfo(float).eps * np.linalg.norm(X / sizes)).sum())
    if not rank:
        raise InputError("snapshots: the states do not vary; record them while the inputs and parameters move")
    explained = np.cumsum(values[:rank] ** 2)
    explained /= explained[-1]
    kept = int(np.searchsorted(explained, share)) + 1
    if states is not None:
        kept = checks.whole("states", states, minimum=1, maximum=len(model.states))
        if kept > rank:
            raise InputError(f"states: the snapshots vary in {rank} directions only, so {kept} cannot be kept")
    # A component's sign is arbitrary. Fixing it keeps checkpoints valid from one machine to another.
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    basis, projector = sizes[:, None] * axes[:kept].T, axes[:kept] / sizes
    left_out = sizes[:, None] * axes[kept:rank].T * values[kept:rank] / np.sqrt(len(X) - 1)
    for array in (mean, basis, explained):
        array.flags.writeable = False
    return Reduction(_projected(model, mean, basis, projector), model, mean, basis, explained, projector, left_out)


def _projected(model: Model, mean: Array, basis: Array, projector: Array) -> Model:
    modes = ca.vertcat(*(type(model.x).sym(f"mode_{i}") for i in range(basis.shape[1])))
    arguments = ca.DM(mean) + ca.DM(basis) @ modes, model.z, model.u, model.p, *[model.t] * (model.t is not None)
    rate, alg = model.dynamics(*arguments)
    dynamics = ca.DM(projector) @ (rate - ca.DM(mean) if model.discrete else rate)
    return Model(
        x=modes,
        z=model.z,
        u=model.u,
        p=model.p,
        y=dict(zip(model.outputs, ca.vertsplit(model.output(*arguments)), strict=True)),
        ode=None if model.discrete else dynamics,
        next=dynamics if model.discrete else None,
        alg=alg,
        p0=model.p0,
        z0=model.z0,
        bounds={name: pair for name, pair in model.bounds.items() if name not in model.states},
        dt=model.dt,
        t=model.t,
        periodic=model.periodic,
        derived=dict(zip(model.derived, ca.vertsplit(model.derive(*arguments)), strict=False)),
    )


def _snapshots(given: Any, model: Model) -> Array:
    several = isinstance(given, list | tuple) and any(
        isinstance(part, Simulation | History) or getattr(part, "ndim", 0) == 2 for part in given
    )
    parts = []
    for part in given if several else [given]:
        if isinstance(part, Simulation | History):
            names = part.model.states if isinstance(part, Simulation) else part.layout.states
            part = dict(zip(names, part.x.T, strict=True))
        parts.append(checks.series("snapshots", part, model.states))
    X = np.vstack(parts)
    if len(X) < 2:
        raise InputError(f"snapshots: expected at least 2 rows, got {len(X)}")
    return X


def _scale(given: Any, model: Model) -> Array:
    if given is None or np.isscalar(given):
        return np.full(len(model.states), 1.0 if given is None else checks.scalar("scale", given, above=0))
    sizes = checks.vector("scale", given, model.states)
    if sizes.min() <= 0:
        raise InputError(f"scale: expected numbers above 0, got {sizes.min():g} for {model.states[sizes.argmin()]}")
    return sizes


def _points(argument: str, given: Any, names: tuple[str, ...]) -> Array:
    """One point or a row a sample, whichever was given."""
    if isinstance(given, Mapping):
        rows = any(np.ndim(value) for value in given.values())
    else:
        rows = hasattr(given, "columns") or checks.numbers(argument, given).ndim == 2
    return checks.series(argument, given, names) if rows else checks.vector(argument, given, names)
