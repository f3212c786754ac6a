"""Noise that is stated by SciPy distributions in place of variances."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError


def is_distribution(value: Any) -> bool:
    return hasattr(value, "logpdf") or hasattr(value, "logpmf")


class Errors:
    """Independent errors over `names`: each has a frozen SciPy distribution, or is Gaussian with a variance.

    `mean` and `variances` describe it to the parts that need a Gaussian. Where the tails are too heavy for them to
    exist, they are those of the Gaussian with the same quartiles.
    """

    def __init__(self, argument: str, entries: Sequence[Any], names: Sequence[str]) -> None:
        self.given = {i: entry for i, entry in enumerate(entries) if is_distribution(entry)}
        self.mean, self.variances = np.zeros(len(names)), np.zeros(len(names))
        self.summary = []  # tells distributions apart in a checkpoint
        for i, (name, entry) in enumerate(zip(names, entries, strict=True)):
            if i not in self.given:
                self.variances[i] = checks.scalar(f"{argument}[{name!r}]", entry, minimum=0)
                continue
            far_low, low, median, high, far_high = _quantiles(f"{argument}[{name!r}]", entry)
            variance = entry.var() if hasattr(entry, "var") else entry.variance()
            usable = np.isfinite(variance)
            self.mean[i], self.variances[i] = (
                (entry.mean(), variance) if usable else (median, ((high - low) / 1.349) ** 2)
            )
            self.summary.append(f"{name}: {far_low:.6g}, {low:.6g}, {high:.6g}, {far_high:.6g}")

    @classmethod
    def of(cls, argument: str, value: Any, names: Sequence[str]) -> "Errors | None":
        """From one distribution for all, or a list or dict with some among its variances. None if there is none."""
        if is_distribution(value):
            value = [value] * len(names)
        entries = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
        if not any(map(is_distribution, entries)):
            return None
        if isinstance(value, Mapping):
            value = checks.by_name(argument, value, names)
        if len(value) != len(names):
            raise InputError(f"{argument}: expected {len(names)} distributions or variances, got {len(value)}")
        return cls(argument, value, names)

    def _standard(self, errors: Array, i: int) -> Array:
        sd = np.sqrt(self.variances[i])
        with np.errstate(all="ignore"):
            return self.given[i].logpdf(self.mean[i] + sd * errors) + np.log(sd * np.sqrt(2 * np.pi))

    def log_density(self, errors: Array, present: Any = None) -> Array:
        """Of (error − mean) / sd, (size, count), offset so that a Gaussian gives −e²/2. Further rows are Gaussian."""
        rows = range(len(errors)) if present is None else np.flatnonzero(present).tolist()
        logs = [self._standard(errors[i], i) if i in self.given else -0.5 * errors[i] ** 2 for i in rows]
        return sum(logs, np.zeros(errors.shape[1]))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Standardised errors (size, count)."""
        errors = rng.standard_normal(shape)
        for i, given in self.given.items():
            draws = (
                given.rvs(size=shape[1], random_state=rng) if hasattr(given, "rvs") else given.sample(shape[1], rng=rng)
            )
            errors[i] = (draws - self.mean[i]) / np.sqrt(self.variances[i])
        return errors


def _quantiles(argument: str, distribution: Any) -> list[float]:
    """SciPy has two families of distributions, which name this method differently."""
    inverse = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    expected = f"{argument}: expected a continuous distribution of one variable, such as scipy.stats.t(3, scale=0.1)"
    try:
        values = np.array([inverse(level) for level in (0.01, 0.25, 0.5, 0.75, 0.99)]) if inverse else np.zeros(0)
        usable = values.shape == (5,) and np.isfinite([*values, distribution.logpdf(values[1])]).all()
    except (TypeError, AttributeError) as error:
        raise InputError(f"{expected}, got {distribution!r:.80}") from error
    if not usable or values[1] == values[3]:
        raise InputError(f"{expected}, with valid parameters; got {distribution!r:.80}")
    return values.tolist()
