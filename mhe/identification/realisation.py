"""From the ARX models to one small state-space model: realisation, assembly and balanced truncation."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur

from mhe._base.checks import Array
from mhe.identification.linear import balance, discount, respond

# A test signal can miss a mode, so a Hankel value above this share of the largest keeps its state in any case.
_ALWAYS_KEPT = 0.25
# Past this many states an output, more of them mostly trace the fit's noise, so the allowance widens.
_FEW = 5
_LIGHTLY = 1e-3
_MOST_REFITTED, _MOST_EFFECTS = 400, 3_000_000


class Affine(NamedTuple):
    """x(k+1) = A x + B u + f, y = C x + D u + g."""

    A: Array
    B: Array
    C: Array
    D: Array
    f: Array
    g: Array


def assemble(models: Sequence[Array], width: int, feedthrough: bool) -> Affine:
    """Each output's observable canonical form, side by side. `models` holds parameters as in `arx`."""
    blocks = []
    for parameters in models:
        lags = parameters[1:].reshape(-1, width)
        A, first = np.eye(len(lags), k=1), np.eye(1, len(lags))
        A[:, 0] = lags[:, 0]
        blocks.append((A, lags[:, 1:], first, parameters[0] * first[0]))
    As, Bs, Cs, fs = zip(*blocks, strict=True)
    A, B, C, f = block_diag(*As), np.vstack(Bs), block_diag(*Cs), np.concatenate(fs)
    if feedthrough:
        # The fit saw the inputs a row early, x(k+1) = A x + B u(k+1). The state x − B u makes that causal.
        return Affine(A, A @ B, C, C @ B, f, np.zeros(len(C)))
    return Affine(A, B, C, np.zeros((len(C), width - 1)), f, np.zeros(len(C)))


class Reduction:
    """Balanced truncations of `full`, judged by their free runs from x = 0 under the inputs `runs` (rows, runs, nu).

    `allowed` (ny,) is the mean square by which a run may differ from that of `full`.
    """

    def __init__(self, full: Affine, runs: Array, allowed: Array) -> None:
        self.full, self.balanced = full, balance(full.A, full.B, full.C)
        self.most = len(self.balanced.project)
        self._runs, self._allowed, self._stable = runs, allowed, discount(full.A) == 1
        T, U = schur(full.A)  # its powers are accurate, unlike those of the canonical form
        self._target = self._respond(full._replace(A=T, B=U.T @ full.B, C=full.C @ U, f=full.f @ U))

    def fewest(self) -> Affine:
        """The smallest truncation whose difference is allowed."""
        hankel = self.balanced.hankel
        states = int((hankel > _ALWAYS_KEPT * hankel[0]).sum())
        while states < self.most:
            model = self.to(states)
            with np.errstate(over="ignore", invalid="ignore"):
                difference = np.mean((self._respond(model) - self._target) ** 2 / self._allowed)
            if difference <= max(1, states / (_FEW * len(model.C))) ** 2:
                return model
            states += 1 + states // 20
        return self.to(self.most)

    def to(self, states: int) -> Affine:
        """The first `states` balanced states, with B refitted where that keeps within the Hankel bound."""
        full, project = self.full, self.balanced.project[:states]
        A, B, C = self.balanced.truncate(full.A, full.B, full.C, states)
        if not self._stable:
            return Affine(A, B, C, full.D, project @ full.f, full.g)
        # No input need reach the part of f that truncation drops, so the steady state at u = 0 is restored apart.
        steady = np.linalg.solve(np.eye(len(full.A)) - full.A, np.column_stack([full.B, full.f]))
        gain, x = full.C @ steady, project @ steady[:, -1]
        x += np.linalg.pinv(C, rtol=0.01) @ (gain[:, -1] - C @ x)
        plain = Affine(A, B, C, full.D, x - A @ x, gain[:, -1] - C @ x)
        if states == self.most or B.size > _MOST_REFITTED:
            return plain
        gain[:, -1] = C @ x
        refitted = self._refitted(plain, gain)
        return refitted if self._within_bound(refitted) else plain

    def _refitted(self, model: Affine, gain: Array) -> Affine:
        """`model` with [B f] fitted to the full model's run, and lightly to its steady-state `gain` from [u 1].

        Truncation errs most at low frequencies, where slow plants live. A and C stay, so the problem is linear.
        """
        A, C, B = model.A, model.C, np.column_stack([model.B, model.f])
        u, weights = self._runs[: _MOST_EFFECTS // (len(C) * B.size), 0], self._allowed**-0.5
        u = np.column_stack([u, np.ones(len(u))])
        # Before the reshape, entry [k, i, j, n] is the effect of B[n, j] on output i at row k.
        effects = respond(A.T, u[:, None, :, None] * (weights[:, None] * C)[:, None]).reshape(-1, B.size)
        misses = ((self._target - self._respond(model))[: len(u), 0] * weights).ravel()
        settled = weights[:, None] * np.linalg.solve((np.eye(len(A)) - A).T, C.T).T
        # The Hankel values weigh a change of B by its effect on the impulse response, where the run does not see it.
        ridge = settled.T @ settled + np.diag(self.balanced.hankel[: len(A)]) * (weights**2).min()
        pull = settled.T @ (weights[:, None] * gain - settled @ B)
        normal = effects.T @ effects / len(u) + _LIGHTLY * np.kron(np.eye(u.shape[1]), ridge)
        right = effects.T @ misses / len(u) + _LIGHTLY * pull.T.ravel()
        scale = np.diag(normal) ** -0.5
        change = scale * np.linalg.lstsq(normal * np.outer(scale, scale), right * scale, rcond=1e-12)[0]
        B += change.reshape(B.T.shape).T
        return model._replace(B=B[:, :-1], f=B[:, -1])

    def _respond(self, model: Affine) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return respond(model.A, self._runs @ model.B.T + model.f) @ model.C.T + model.g

    def _within_bound(self, model: Affine) -> bool:
        """Whether ‖G − G_r‖∞ ≤ 2 Σ (dropped Hankel values), with a margin for the grid. Plain truncation always is."""
        points, response = self._response
        error = np.linalg.norm(response - _frequency_response(model, points), 2, axis=(1, 2)).max()
        return bool(error <= 0.9 * 2 * self.balanced.hankel[len(model.A) :].sum())

    @cached_property
    def _response(self) -> tuple[Any, Any]:
        resonances = np.abs(np.angle(np.linalg.eigvals(self.full.A)))
        points = np.exp(1j * np.unique([*np.linspace(0, np.pi, 100), *np.geomspace(1e-5, 0.3, 40), *resonances]))
        return points, _frequency_response(self.full, points)


def _frequency_response(model: Affine, points: Any) -> Any:
    """C (z I − A)⁻¹ B at each z of `points`, by back substitution on the Schur form for all of them at once."""
    T, U = schur(model.A, output="complex")
    x = np.repeat((U.conj().T @ model.B)[:, None], len(points), axis=1)
    for i in reversed(range(len(T))):
        x[i] = (x[i] + np.tensordot(T[i, i + 1 :], x[i + 1 :], 1)) / (points - T[i, i])[:, None]
    return np.tensordot(model.C @ U, x, 1).swapaxes(0, 1)
