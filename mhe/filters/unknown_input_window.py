"""The linear algebra of the multi-step unknown-input filter, in square-root form.

Everything is over a = [ξ; d; s]: the states and parameters, the unknown inputs, and the inputs' change per period.
A covariance is held as a factor F with F Fᵀ = P, whose columns stand for independent noises of variance 1.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dtrtri

from mhe._base.checks import Array

RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Stage:
    """From one sample with readings to the next: a⁺ = A a + b + G w, then r = c a⁺ + v, with w and v of variance 1."""

    A: Array
    b: Array
    G: Array
    c: Array
    r: Array

    @classmethod
    def empty(cls, size: int) -> "Stage":
        return cls(np.eye(size), np.zeros(size), np.zeros((size, 0)), np.zeros((0, size)), np.zeros(0))

    @property
    def noises(self) -> int:
        return self.G.shape[1] + len(self.r)

    def moved(self, A: Array, b: Array, G: Array) -> "Stage":
        """This stage, which has no readings yet, made longer by one interval."""
        return replace(self, A=A @ self.A, b=A @ self.b + b, G=narrow(np.hstack([A @ self.G, G])))

    def read(self, c: Array, r: Array) -> "Stage":
        """This stage with more readings at its end. More rows than variables are folded into as many."""
        rows = narrow(np.vstack([np.column_stack([self.c, self.r]), np.column_stack([c, r])]).T).T
        return replace(self, c=rows[:, :-1].copy(), r=rows[:, -1].copy())


@dataclass(frozen=True)
class Anchor:
    """An estimate of a. Its error is `past` times noises from before the window, plus `shared` times the window's own.

    `assumed` is the factor that the gains are computed from. As in the paper, it takes the error as independent of the
    window's noises, which it is not; the covariance that is reported comes from `past` and `shared`, and is exact.
    """

    mean: Array
    assumed: Array
    past: Array
    shared: Array


class Fit(NamedTuple):
    """The estimate at the window's end, the rank of H Γ, and the anchor for a window that starts one stage later."""

    mean: Array
    factor: Array
    rank: int
    following: Anchor


class Window:
    """The last `steps` stages, and the estimate at their start. `slope` (m, m) is the factor of the inputs' change."""

    def __init__(self, mean: Array, factor: Array, slope: Array, steps: int) -> None:
        m, size = len(slope), len(mean)
        self._known, self._inputs = slice(size - 2 * m), slice(size - 2 * m, size - m)
        self._slopes, self._slope, self.steps = slice(size - m, size), slope, steps
        self.anchor = Anchor(mean, self._separated(factor), factor, np.zeros((size, 0)))
        self.stages = [Stage.empty(size)]

    def open(self, fit: Fit) -> None:
        """Begin a stage after the one that `fit` ended with, and drop the oldest if the window is full."""
        if len(self.stages) == self.steps:
            self.anchor = fit.following
            del self.stages[0]
        self.stages.append(Stage.empty(len(fit.mean)))

    def solve(self) -> Fit:
        """With E = Y − H X̂ = F δ + Λ, F = H Γ and R̃ = cov Λ:

        δ̂ = M E,   M = (Fᵀ R̃⁻¹ F)⁻¹ Fᵀ R̃⁻¹,   x̂ = X̂ + Γ δ̂ + cov(x, Λ) R̃⁻¹ (E − F δ̂)

        δ is the inputs' departure from the anchor's. What F does not determine of it is left at zero.
        """
        anchor, inputs, size = self.anchor, self._inputs, len(self.anchor.mean)
        first, last, seen, bound = self._stack()
        innovation, transfer, noise = seen[:, 0], seen[:, 1 : size + 1], seen[:, size + 1 :]
        # The inputs have no prior, so their part of the anchor's covariance must not reach the gains.
        prior = anchor.assumed.copy()
        prior[inputs] = 0
        basis, triangle = qr(np.hstack([transfer @ prior, noise]).T, mode="economic", check_finite=False)
        whiten = dtrtri(triangle)[0].T
        directions = determined(transfer[:, inputs], bound)
        rank = directions.shape[1]
        explain, rest = np.zeros((len(directions), len(seen))), np.eye(len(seen))
        if rank:
            span, triangle = qr(whiten @ transfer[:, inputs] @ directions, mode="economic", check_finite=False)
            explain, rest = directions @ dtrtri(triangle)[0] @ span.T, rest - span @ span.T

        def corrected(node: Array, residuals: Array) -> tuple[Array, Array, Array]:
            reach, own = node[:, 1 : size + 1], node[:, size + 1 :]
            gain = (reach[:, inputs] @ explain + np.hstack([reach @ prior, own]) @ basis @ residuals) @ whiten
            gain[self._slopes] = 0
            carried, added = reach - gain @ transfer, own - gain @ noise
            if rank == len(directions):
                carried[:, inputs] = 0
            exact = added.copy()
            exact[:, : anchor.shared.shape[1]] += carried @ anchor.shared
            assumed = np.hstack([carried @ anchor.assumed, added])
            return node[:, 0] + gain @ innovation, assumed, np.hstack([carried @ anchor.past, exact])

        mean, _, factor = corrected(last, rest)
        following = anchor
        if len(self.stages) == self.steps:
            # The next anchor takes the oldest residuals only. The others stay in the window, and would count again.
            oldest = len(self.stages[0].r)
            shares, axes = np.linalg.eigh(rest[:oldest, :oldest])
            used = rest[:, :oldest] @ axes[:, shares > 1e-9] / np.sqrt(shares[shares > 1e-9])
            start, assumed, exact = corrected(first, used @ used.T)
            leaving = anchor.past.shape[1] + self.stages[0].noises
            following = Anchor(start, self._separated(assumed), narrow(exact[:, :leaving]), exact[:, leaving:].copy())
        return Fit(mean, factor, rank, following)

    def _stack(self) -> tuple[Array, Array, Array, Array]:
        """The first and last node as [prediction, ∂/∂anchor, ∂/∂noises], the same for E, and the size of F's terms."""
        size = len(self.anchor.mean)
        node = np.zeros((size, 1 + size + sum(stage.noises for stage in self.stages)))
        node[:, 0], node[:, 1 : size + 1] = self.anchor.mean, np.eye(size)
        rows: list[Array] = []
        first, bounds, column = node, [], 1 + size
        for stage in self.stages:
            node = stage.A @ node
            node[:, 0] += stage.b
            middle, end = column + stage.G.shape[1], column + stage.noises
            node[:, column:middle] = stage.G
            seen = stage.c @ node
            seen[:, 0], seen[:, middle:end] = stage.r - seen[:, 0], np.eye(end - middle)
            first, column = first if rows else node, end
            rows.append(seen)
            bounds.append(np.abs(stage.c) @ np.abs(node[:, 1:][:, self._inputs]))
        return first, node, np.vstack(rows), np.vstack(bounds)

    def _separated(self, factor: Array) -> Array:
        """A square factor with the covariances of ξ and d, that of a fresh slope, and none between the three."""
        blocks = np.zeros((len(factor), len(factor)))
        for part in (self._known, self._inputs):
            block = narrow(factor[part])
            blocks[part, part][:, : block.shape[1]] = block
        blocks[self._slopes, self._slopes] = self._slope
        return blocks

    def state(self) -> dict[str, Any]:
        parts = {"anchor": self.anchor, **{f"stage{i}": stage for i, stage in enumerate(self.stages)}}
        arrays = {f"{name}.{key}": value for name, part in parts.items() for key, value in vars(part).items()}
        return {"stages": len(self.stages), **arrays}

    def load(self, state: dict[str, Any]) -> None:
        def part(kind: Any, name: str) -> Any:
            return kind(*(np.array(state[f"{name}.{field.name}"], dtype=float) for field in fields(kind)))

        if not 1 <= state["stages"] <= self.steps:
            raise ValueError(f"a window of {state['stages']} stages")
        self.anchor = part(Anchor, "anchor")
        self.stages = [part(Stage, f"stage{i}") for i in range(state["stages"])]


def narrow(factor: Array) -> Array:
    """A factor of the same covariance with no more columns than rows."""
    if factor.shape[1] <= len(factor):
        return factor
    return np.ascontiguousarray(np.transpose(np.linalg.qr(factor.T, mode="r")))


def determined(F: Array, bound: Array) -> Array:
    """The directions of d that F d determines, as columns.

    `bound` holds the size of the terms that were summed into F. Scaling by it makes the verdict independent of units,
    and keeps what is left of a cancellation from counting as a signal.
    """
    scale = bound.max(axis=0, initial=0)
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-300)
    _, values, axes = np.linalg.svd(F * scale, full_matrices=False)
    return scale[:, None] * axes[values > RANK_TOLERANCE].T
