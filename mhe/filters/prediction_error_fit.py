"""The recursive Gauss-Newton fit inside the prediction-error estimator."""

from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._recursions.box import Box

# The first guess of the innovations' covariance counts as this many samples.
PRIOR_SAMPLES = 10
# Early samples are fitted with poor parameters, so they are forgotten: at first by this share a sample, then ever less.
EARLY_FORGETTING, EARLY_DECAY = 0.05, 0.99


class RecursiveFit:
    """The covariance of the adjusted numbers ϑ, and that of the innovations, Λ. With ψ = ∂ŷ/∂ϑ:

        P⁻¹ ← λ P⁻¹ + (1 − λ) P(0)⁻¹ + ψᵀ Λ⁻¹ ψ,   Δϑ = P ψᵀ Λ⁻¹ ε

    `cov` is P in units of the prior, ϑ = `scale` · z with z ~ N(0, I), so that a number with no spread stays fixed.
    Forgetting returns to the prior and not to nothing, so P cannot wind up while the plant is quiet.
    """

    def __init__(self, scale: Array, R: Array, forgetting: float) -> None:
        self.scale, self.cov, self.innovations = scale, np.eye(len(scale)), R.copy()
        self._forgetting, self._floor = forgetting, 1e-8 * R
        self._weight, self._samples = float(PRIOR_SAMPLES), 0

    def forget(self) -> None:
        """Call once for each sample that has readings."""
        keep = self._forgetting * (1 - EARLY_FORGETTING * EARLY_DECAY**self._samples)
        self._samples += 1
        self._weight = keep * self._weight + 1
        if keep < 1 - 1e-9:
            cov = np.linalg.solve(keep * np.eye(len(self.cov)) + (1 - keep) * self.cov, self.cov)
            self.cov = (cov + cov.T) / 2

    def drift(self, variances: Array) -> None:
        """Let the leading numbers, whose `scale` is diagonal, take a random step."""
        for i in np.flatnonzero(variances).tolist():
            # Where the walk outgrows the prior, the prior widens with it; otherwise forgetting would narrow P.
            old, variance = self.scale[i, i], self.scale[i, i] ** 2 * self.cov[i, i] + variances[i]
            self.scale[i, i] = new = max(old, np.sqrt(variance))
            self.cov[i] *= old / new
            self.cov[:, i] *= old / new
            self.cov[i, i] = variance / new**2

    def renew(self, part: slice, scale: Array) -> None:
        """Give the numbers in `part` a new prior, and forget what was learnt of them."""
        self.cov[part] = self.cov[:, part] = 0
        self.cov[part, part], self.scale[part, part] = np.eye(len(scale)), scale

    def spread(self, sensitivity: Array) -> Array:
        """The covariance of a quantity whose derivative by ϑ is `sensitivity`."""
        scaled = sensitivity @ self.scale
        cov = scaled @ self.cov @ scaled.T
        return (cov + cov.T) / 2

    def completion(self, present: Any) -> Array:
        """G (ny, ny) with G ε = E[ε | the entries that are `present`]. Its other columns are zero."""
        G = np.zeros_like(self.innovations)
        G[:, present] = np.linalg.solve(self.innovations[np.ix_(present, present)], self.innovations[present]).T
        return G

    def learn_innovations(self, error: Array, uncertainty: Array) -> None:
        """One step of expectation-maximisation: `error` is the mean of this sample's innovation, given the data."""
        seen = np.outer(error, error) + (uncertainty + uncertainty.T) / 2 + self._floor
        self.innovations += (seen - self.innovations) / self._weight

    def state(self) -> dict[str, Any]:
        arrays = {"scale": self.scale, "cov": self.cov, "innovations": self.innovations}
        return {**arrays, "weight": self._weight, "samples": self._samples}

    def load(self, state: dict[str, Any]) -> None:
        for key in ("scale", "cov", "innovations"):
            setattr(self, key, state[key].reshape(getattr(self, key).shape))
        self._weight, self._samples = float(state["weight"]), int(state["samples"])


def within_bounds(step: Array, cov: Array, lower: Array, upper: Array) -> Array:
    """`step` with its leading entries brought within [lower, upper]; the rest follow as their covariance says."""
    free = np.full(len(step) - len(lower), np.inf)
    return Box(np.append(lower, -free), np.append(upper, free)).project(step[:, None], cov)[:, 0]
