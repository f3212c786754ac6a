"""One node of a sensor network: an MHE with a consensus term."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.noise import root
from mhe._base.priors import Gaussian
from mhe._base.results import Outcome
from mhe.models.model import Model
from mhe.networks.node import Node


class SensorNode(Node):
    """The model's last n outputs are ξ itself. The neighbours' pooled prediction is their reading.

    So the consensus term is ordinary data of the window problem, and every solver handles it.
    """

    def __init__(self, model: Model, limits: Any, **arguments: Any) -> None:
        super().__init__(model, limits, **arguments)
        self._own = self.system.ny - self.system.n
        self._pull = np.zeros((self.system.n,) * 2)  # the square root of the neighbours' pooled information

    def take(self, y: Array, u: Array | None, heard: Sequence[tuple[float, Gaussian]]) -> tuple[Array, Outcome]:
        """Update with this node's readings and, once a sample, the (weight, prediction) of each neighbour."""
        pooled, own = np.full(self.system.n, np.nan), slice(self._own)
        if heard and not self._window.marks.read:
            pooled, self._pull = _pool(heard, self.belief().mean)
            self._window.discount(1 - sum(weight for weight, _ in heard))
        estimate = self.update(np.concatenate([y, pooled]), u)
        parts = estimate.mean, estimate.cov, estimate.z, estimate.innovation[own], estimate.innovation_cov[own, own]
        return np.concatenate([part.ravel() for part in parts]), estimate.outcome

    def _update(self, y: Array, u: Array) -> Outcome:
        return self._assimilate(y, u, self._whitener)

    def _whitener(self, present: Any) -> Array:
        T = self._problem.whitener(present).copy()
        if present[-1]:
            T[self._own :, self._own :] = self._pull
        return T

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "pull": self._pull}

    def _load(self, state: dict[str, Any]) -> None:
        self._pull = state["pull"].reshape(self._pull.shape).copy()
        super()._load(state)


def _pool(heard: Sequence[tuple[float, Gaussian]], centre: Array) -> tuple[Array, Array]:
    """z and T such that ‖T (ξ − z)‖² is Σ π ‖ξ − mean‖²(cov⁻¹), but for a constant."""
    information, pull = np.zeros((len(centre),) * 2), np.zeros(len(centre))
    for weight, (mean, cov) in heard:
        part = weight * _inverse(cov)
        information += part
        pull += part @ (mean - centre)
    # The window's whiteners are lower triangular: a QR factor in reversed order is one.
    upper = np.linalg.qr(root(information).T[:, ::-1], mode="r")
    return centre + _inverse(information) @ pull, np.flip(upper).copy()


def _inverse(matrix: Array) -> Array:
    """The inverse where there is one. A direction without variance is as certain at every node, and is left out."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale = 1 / np.where(scale > 0, scale, np.inf)
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    kept = values > 1e-13
    half = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return half @ half.T
