"""The one way to state noise and unknowns, and the square roots of covariances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.losses import is_robust


def sd(*values: Any, **named: float) -> Any:
    """Variances from standard deviations: `sd(0.2, 5)`, `sd([0.2, 5])`, `sd(cA=0.2, T=5)`, or `sd(0.1)` for all."""
    if bool(values) == bool(named):
        raise InputError("sd: give standard deviations either in order or by name")
    given = named or (values[0] if len(values) == 1 else values)
    if isinstance(given, Mapping):
        return {name: checks.scalar(f"sd of {name}", value, minimum=0) ** 2 for name, value in given.items()}
    array = checks.numbers("sd", given)
    if array.ndim > 1 or not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"sd: expected finite standard deviations of at least 0, got {given!r:.80}")
    return array**2 if array.ndim else float(array) ** 2


@dataclass(frozen=True)
class Unknown:
    """A parameter to estimate: θ(0) ~ N(value, sd²) and θ(k+1) = θ(k) + w, with w ~ N(0, drift²) per `dt`.

    `value` defaults to the model's `p0`, and `bounds` to the model's bounds. All are in the parameter's units.
    A robust `loss` on w/drift, such as "cauchy", suits a value that rests and then jumps.
    """

    sd: float
    drift: float = 0.0
    bounds: tuple[float | None, float | None] | None = None
    value: float | None = None
    loss: Any = None

    def __post_init__(self) -> None:
        checks.scalar("Unknown: sd", self.sd, minimum=0)
        checks.scalar("Unknown: drift", self.drift, minimum=0)
        if self.bounds is not None:
            checks.interval("Unknown: bounds", self.bounds)
        if self.value is not None:
            checks.scalar("Unknown: value", self.value)
        if is_robust("Unknown: loss", self.loss) and not self.drift:
            raise InputError("Unknown: a loss acts on the drift, which is 0; give the drift of the calm stretches")


@dataclass(frozen=True)
class Bias(Unknown):
    """An unknown offset on a sensor: `estimate={"T": Bias(sd=2)}` reads T + T_bias. It starts at 0."""


@dataclass(frozen=True)
class Disturbance(Unknown):
    """An unknown offset on an input: `estimate={"F": Disturbance(sd=1)}` applies F + F_disturbance. It starts at 0."""


@dataclass(frozen=True)
class Noise:
    """An addition w ~ N(0, sd²) to a parameter or an input, which is drawn anew in each interval and held over it.

    `estimate={"F": Noise(0.1)}` applies F + F_noise. `bounds` cut the density off, and a robust `loss` on w/sd gives
    it heavy tails.
    """

    sd: float
    bounds: tuple[float | None, float | None] | None = None
    loss: Any = None

    def __post_init__(self) -> None:
        checks.scalar("Noise: sd", self.sd, above=0)
        is_robust("Noise: loss", self.loss)
        if self.bounds is not None and np.ptp(checks.interval("Noise: bounds", self.bounds)) == 0:
            raise InputError("Noise: bounds that are equal leave no noise; add that constant in the model")


@dataclass(frozen=True, eq=False)
class Diffusion:
    """As `Q`: white noise on the rates, dx = f dt + dβ, where `intensity` is the covariance of dβ per unit of time.

    It takes what `Q` takes. An interval gets ∫ Φ(s) intensity Φ(s)ᵀ ds, with Φ the transition from s to its end.
    """

    intensity: Any


def process_noise(model: Any, given: Any, present: tuple[Array, bool] | None = None) -> tuple[Array, bool]:
    """The checked matrix of a `Q`, and whether it is a `Diffusion`. A dict may amend a `present` one of its kind."""
    diffuses = isinstance(given, Diffusion)
    if diffuses and model.discrete:
        raise InputError("Q: a discrete-time model has no rates for a Diffusion to act on; give Q per period")
    value = given.intensity if diffuses else given
    if present and present[1] == diffuses:
        return amended("Q", value, model.states, present[0]), diffuses
    return covariance("Q", value, model.states), diffuses


def amended(argument: str, value: Any, names: Sequence[str], present: Array, *, definite: bool = False) -> Array:
    """As `covariance`, but a dict may name only some variances. The others, and the correlations, are as `present`."""
    if not isinstance(value, Mapping) or len(value) >= len(names):
        return covariance(argument, value, names, definite=definite)
    checks.by_name(argument, value, names, None)
    every = {**dict(zip(names, present.diagonal().tolist(), strict=True)), **value}
    return with_variances(present, covariance(argument, every, names, definite=definite).diagonal())


def row_variances(given: Any, y: Array, names: Sequence[str], present: Array) -> Array:
    """A checked variance for each of the readings y (rows, ny). A sensor without a column keeps the `present` one."""
    if not (np.iterable(given) or checks.numbers("R", given).ndim):
        raise InputError(f"R: expected a row of variances for each row of y, got {given!r:.80}; see retune(R=...)")
    rows = checks.series("R", given, names, missing=True)
    if len(rows) != len(y):
        raise InputError(f"R: expected {len(y)} rows of variances, as y has, got {len(rows)}")
    rows = np.where(np.isnan(rows) & (np.isnan(y) | np.isnan(rows).all(axis=0)), present.diagonal(), rows)
    for k, i in np.argwhere(~(rows > 0))[:1]:
        raise InputError(f"R: the variance of {names[i]} is {rows[k, i]:g} in row {k}; expected a variance above 0")
    return rows


def with_variances(cov: Array, variances: Array) -> Array:
    """The correlations of `cov` (n, n) with other variances (..., n)."""
    old = cov.diagonal()
    factors = np.sqrt(variances / np.where(old > 0, old, np.inf))
    scaled = factors[..., :, None] * cov * factors[..., None, :]
    scaled[..., range(len(cov)), range(len(cov))] = variances
    return scaled


def covariance(argument: str, value: Any, names: Sequence[str], *, definite: bool = False) -> Array:
    """A checked (n, n) covariance from a matrix, a vector or dict of variances, or one variance for all."""
    size = len(names)
    if value is None:
        raise InputError(f"{argument}: expected a covariance matrix, variances or mhe.sd(...), got none")
    if isinstance(value, Diffusion):
        raise InputError(f"{argument}: expected variances; a Diffusion can stand only for the Q of a model's states")
    array = checks.numbers(argument, checks.by_name(argument, value, names) if isinstance(value, Mapping) else value)
    if array.ndim == 0 or array.shape == (size,):
        array = np.diag(np.broadcast_to(array, size))
    if array.shape != (size, size):
        raise InputError(
            f"{argument}: expected one variance, {size} variances or a {size}×{size} matrix, got shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{argument}: expected finite numbers, got NaN or infinity")
    variances = np.diag(array)
    for name, variance in zip(names, variances, strict=True):
        if variance < 0 or (definite and variance == 0):
            expected = "above 0 (use a small one for an exact sensor)" if definite else "of at least 0"
            raise InputError(f"{argument}: the variance of {name} is {variance:g}; expected a variance {expected}")
    if is_diagonal(array):
        return array
    # Judge the correlations, so that the verdict does not depend on units.
    scale = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
    correlation = array / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise InputError(f"{argument}: expected a symmetric matrix, got one that differs from its transpose")
    least = np.linalg.eigvalsh(correlation)[0]
    if least < (1e-13 if definite else -1e-9):
        kind = "definite" if definite else "semidefinite"
        raise InputError(f"{argument}: expected a positive {kind} matrix, got a scaled eigenvalue of {least:.3g}")
    return (array + array.T) / 2


def is_diagonal(matrix: Array) -> bool:
    return bool(np.count_nonzero(matrix) == np.count_nonzero(np.diagonal(matrix)))


def root(cov: Array) -> Array:
    """L (n, n) with L Lᵀ = cov, also where cov is singular. Negative eigenvalues from rounding count as zero."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    if is_diagonal(cov):
        return np.diag(scale)
    try:
        return np.linalg.cholesky(cov).astype(float, copy=False)
    except np.linalg.LinAlgError:
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(cov / np.outer(divisor, divisor))
        return scale[:, None] * vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))


def unwhitened(T: Array, R: Array) -> Array:
    """The covariance that `whitener` made T from. It is R's where T has no reading."""
    present = T.diagonal() != 0
    if np.array_equal(T, whitener(R, present)):
        return R
    block, found = np.ix_(present, present), R * np.outer(~present, ~present)
    factor = np.linalg.inv(T[block])
    found[block] = factor @ factor.T
    return found


def whitener(R: Array, present: Any) -> Array:
    """T (ny, ny) that gives the `present` readings independent errors of variance 1; the other rows are zero."""
    if is_diagonal(R):
        return np.diag(present / np.sqrt(np.diag(R)))
    from scipy.linalg import solve_triangular  # not for `import mhe`; every estimator has loaded it by now

    T, block = np.zeros_like(R), np.ix_(present, present)
    if present.any():
        T[block] = solve_triangular(np.linalg.cholesky(R[block]), np.eye(present.sum()), lower=True)
    return T
