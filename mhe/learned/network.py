"""The fitted network: its arrays, its CasADi function and its file."""

import hashlib
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._window import checkpoint
from mhe.models.system import System

LARGEST_SCALAR = 600
_FILE = {"estimator": "network of a LearnedMHE", "network version": 1}


@dataclass(frozen=True, eq=False)
class NeuralNetwork:
    """One step of MHE as a function of s = ([ξ⁻; log σ⁻; held input; present input; e] − centre) / scale.

    ξ⁻ is the model's prediction from the last estimate, σ⁻ that estimate's standard deviations, and e the innovation.

        h = tanh(`inner` s + `offset`)
        [(ξ − ξ⁻) / σ⁻;  log σ − log σ⁻;  log sd(e)] = `outer` [1; s; h; h ⊗ s(e)]

    The products of h with the innovation let a small network be a gain that varies with the state. It is trusted where
    `lower` ≤ s ≤ `upper` and ‖`sphere` s‖ ≤ 1. `correlation` and `innovation_correlation` are the training means.

    `error` is the RMS difference from MHE, by name, when the network ran on its own estimates over held-out logs;
    `error_cov` is its second moment. `coverage` is the share of those samples that the network answered.
    """

    names: tuple[str, ...]
    centre: Array
    scale: Array
    inner: Array
    offset: Array
    outer: Array
    lower: Array
    upper: Array
    sphere: Array
    correlation: Array
    innovation_correlation: Array
    fingerprint: Array
    error_cov: Array
    coverage: float

    @property
    def error(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self.error_cov.diagonal()).tolist(), strict=True))

    def function(self, system: System) -> ca.Function:
        """(ξ⁻, log σ⁻, held, u, y, expected) → (a result's values, log σ, verdict), with ξ inside the bounds.

        The verdict is 0 outside the trained range or for NaN, 1 inside, and 2 if a bound was applied.
        """
        n, ny = system.n, system.ny
        sizes = n, n, system.nu, system.nu, ny, ny
        # Scalar operations are the faster on a small network, and matrix operations on a large one.
        kind = ca.SX if self.outer.size < LARGEST_SCALAR else ca.MX
        ahead, spread, held, u, y, expected = arguments = [kind.sym("a", size) for size in sizes]
        s = (ca.vertcat(ahead, spread, held, u, y - expected) - self.centre) / self.scale
        h = ca.tanh(ca.DM(self.inner) @ s + self.offset)
        out = ca.DM(self.outer) @ ca.vertcat(1, s, h, ca.vec(s[-ny:, 0] @ h.T))
        free, following = ahead + ca.exp(spread) * out[:n], spread + out[n : 2 * n]
        mean = ca.fmin(ca.fmax(free, system.lower), system.upper)
        cov = _covariance(following, self.correlation) + self.error_cov
        innovation_cov = _covariance(out[2 * n :], self.innovation_correlation)
        values = ca.vertcat(mean, ca.vec(cov), ca.DM.zeros(system.nz), y - expected, ca.vec(innovation_cov))
        tests = ca.vertcat(s >= self.lower, s <= self.upper, ca.sumsqr(ca.DM(self.sphere) @ s) <= 1)
        verdict = ca.mmin(tests) * (1 + ca.mmax(mean != free))
        return ca.Function("network", arguments, [ca.densify(part) for part in (values, following, verdict)])

    def require_fit(self, system: System) -> None:
        """Refuse a system other than the one that this network was trained for."""
        own = fingerprint(system, self.centre) if self._has_shapes_of(system) else None
        same = own is not None and own.shape == self.fingerprint.shape
        if not (same and np.allclose(np.asarray(own), self.fingerprint, rtol=1e-9, atol=0, equal_nan=True)):
            raise InputError("network: it was fitted for another model, or another dt, Q, R, unknowns or bounds")

    def digest(self) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for array in self._arrays().values())).hexdigest()[:16]

    def write(self, path: Any, system: System) -> None:
        checkpoint.write(path, system, _FILE, {**self._arrays(), "coverage": self.coverage})

    @classmethod
    def read(cls, path: Any, system: System) -> "NeuralNetwork":
        stored = checkpoint.read(path, system, _FILE)
        try:
            arrays = {key: stored[key].astype(float) for key in cls._keys()}
            network = cls(system.names, **arrays, coverage=float(stored["coverage"]))
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"{path}: the network is damaged ({error!r})") from error
        finite = all(np.isfinite(array).all() for key, array in arrays.items() if key != "fingerprint")
        if not (finite and network._has_shapes_of(system)):
            raise InputError(f"{path}: the network is damaged: its arrays are not finite or do not fit together")
        return network

    @classmethod
    def _keys(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name not in ("names", "coverage")]

    def _arrays(self) -> dict[str, Array]:
        return {key: getattr(self, key) for key in self._keys()}

    def _has_shapes_of(self, system: System) -> bool:
        n, ny, hidden = system.n, system.ny, self.offset.size
        width = 2 * n + 2 * system.nu + ny
        shapes = {
            **dict.fromkeys(("centre", "scale", "lower", "upper"), (width,)),
            **dict.fromkeys(("correlation", "error_cov"), (n, n)),
            "inner": (hidden, width),
            "offset": (hidden,),
            "outer": (2 * n + ny, 1 + width + hidden * (1 + ny)),
            "sphere": (width, width),
            "innovation_correlation": (ny, ny),
        }
        return self.names == system.names and all(getattr(self, key).shape == shape for key, shape in shapes.items())

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} {value:.2g}" for name, value in list(self.error.items())[:8])
        return f"NeuralNetwork({self.offset.size} units; held-out error {errors}; coverage {self.coverage:.0%})"


def fingerprint(system: System, centre: Array) -> Array:
    """The tuning, and the equations' values near the middle of the trained range."""
    model, n, nu = system.model, system.n, len(system.model.inputs)
    # Off the middle itself, where the rates of a steady plant vanish.
    point = centre[: system.nx] * 1.01, model.z0, centre[2 * n : 2 * n + nu] + 0.1, system.p
    values = [part.full() for part in (*model.dynamics(*point), model.output(*point))]
    limits = [system.bounds.get(name, (-np.inf, np.inf)) for name in system.names]
    parts: list[Any] = [system.dt, system.Q, system.R, limits, *values]
    return np.concatenate([np.ravel(part) for part in parts])


def _covariance(log_sd: Any, correlation: Array) -> Any:
    spread = ca.exp(log_sd)
    return (spread @ spread.T) * correlation
