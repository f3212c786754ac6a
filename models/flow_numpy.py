"""Evaluate an implicit map at many points with NumPy and mapped CasADi calls; flow.c is the compiled twin.

This one pivots at each Newton step, so it also takes over the points that C, with its fixed pivots, fails on.
"""

from dataclasses import replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe.models import explicit
from mhe.models.batch import (
    ALGEBRAIC_ITERATIONS,
    ALGEBRAIC_RTOL,
    ELEMENT_ITERATIONS,
    MOST_EXPLICIT,
    MOST_STEPS,
    MOVED,
    ROUGH_FROM,
    STATE_RTOL,
    TRIAL_GROWTH,
    TRIAL_STEPS,
    Batch,
    Stepping,
)
from mhe.models.implicit import ImplicitMap

LARGEST_DENSE = 80


class NumpyFlow:
    def __init__(self, implicit: ImplicitMap, stepping: Stepping) -> None:
        self.map, self.stepping = implicit, stepping
        self.mapped: dict[tuple[str, int], Buffered] = {}

    def bind(self, batch: Batch) -> "NumpyEvaluator":
        return NumpyEvaluator(self, batch)


class NumpyEvaluator:
    """An `Evaluator`. It stops doubling at `most` elements, and past the `deadline`, a reading of `perf_counter`."""

    def __init__(self, flow: NumpyFlow, batch: Batch) -> None:
        self.map, self.stepping, self._mapped, self._batch = flow.map, flow.stepping, flow.mapped, batch
        self.inaccurate, self.elements, self.most, self.deadline = False, 0, MOST_STEPS, np.inf

    def __call__(self, first: int, last: int) -> bool:
        return self.evaluate(np.arange(first, last))

    @np.errstate(all="ignore")
    def evaluate(self, rows: Any) -> bool:
        batch = self._batch
        if self.stepping.chained:
            still = rows[batch.dt[rows] == 0]
            batch.out[still] = batch.x[still]
            if batch.jacobian is not None and still.size:
                batch.jacobian[still] = np.eye(self.map.n)
            rows = rows[batch.dt[rows] != 0]
            failed = self._intervals(batch, self._explicit_intervals(batch, rows) if self.stepping.rates else rows)
            batch.out[rows, self.stepping.noises] = 0
            if batch.jacobian is not None:
                batch.jacobian[rows, self.stepping.noises] = 0
        else:
            failed = self._commit(batch, rows, np.ones(len(rows)), warm=True)
        batch.out[failed] = np.nan
        return not failed.size

    def _explicit_intervals(self, batch: Batch, rows: Any) -> Any:
        """An interval is tried so when it is new, and stays so while few enough elements do. Returns the others."""
        steps, own = batch.steps[rows], self._explicit(batch, rows)
        settled, new = own & self._unmoved(batch, rows), rows[steps == 0]
        left = np.append(rows[own & ~settled], self._commit(batch, rows[settled], steps[settled], explicitly=True))
        counts = np.append(batch.steps[left], self._fewest_stable(batch, new))
        left = np.append(left, new)
        start = batch if batch.jacobian is None else replace(batch, x=batch.x + self.stepping.probe)
        pending = np.flatnonzero(counts <= MOST_EXPLICIT)
        coarse = self._cross(start, left[pending], counts[pending], explicitly=True)[0] if pending.size else counts
        while pending.size:
            fine = self._cross(start, left[pending], 2 * counts[pending], explicitly=True)[0]
            apart = ~(np.abs(coarse - fine) <= self._allowed(start.x[left[pending]], fine)).all(axis=1)
            counts[pending[apart]] *= 2
            going = apart & (counts[pending] <= MOST_EXPLICIT)
            pending, coarse = pending[going], fine[going]
        few = counts <= MOST_EXPLICIT
        few &= ~np.isin(left, self._commit(batch, left[few], counts[few], explicitly=True))
        done = left[few]
        batch.steps[done], batch.explicit[done], batch.checked_at[done] = counts[few], 1, batch.x[done]
        return np.append(rows[~own & (steps != 0)], left[~few])

    def _fewest_stable(self, batch: Batch, rows: Any) -> Array:
        """The fewest explicit elements, a power of two, that the fastest decay on the diagonal leaves stable."""
        if not rows.size:
            return np.zeros(0)
        slopes = self._rates(self._packed(batch, rows, batch.v[rows], batch.dt[rows]), True)(batch.x[rows])[1]
        return 2 ** np.ceil(
            np.log2(np.maximum(explicit.fastest_decay(slopes) * batch.dt[rows] / explicit.STABLE_STEP, 1))
        )

    def _explicit(self, batch: Batch, rows: Any) -> Any:
        return (batch.steps[rows] > 0) & (batch.explicit[rows] != 0) & bool(self.stepping.rates)

    def _unmoved(self, batch: Batch, rows: Any) -> Any:
        x, checked_at = batch.x[rows], batch.checked_at[rows]
        allowed = self.stepping.atol[: self.map.n] + STATE_RTOL * np.maximum(np.abs(x), np.abs(checked_at))
        return (np.abs(x - checked_at) <= MOVED * allowed).all(axis=1)

    def _intervals(self, batch: Batch, rows: Any) -> Any:
        """Returns the rows that fail."""
        steps, longest = batch.steps[rows], self.stepping.longest
        settled = steps > 0
        if longest is None:
            settled &= self._unmoved(batch, rows) & ~self._explicit(batch, rows)
        cold = steps < 0
        left = np.concatenate([
            rows[~settled & ~cold],
            self._commit(batch, rows[settled], steps[settled], warm=True),
            self._commit(batch, rows[cold], -steps[cold], warm=False),
        ])  # fmt: skip
        # The probe may lie outside the model's domain, or be easier to cross from than the state.
        for probed in (True, False) if batch.jacobian is not None and longest is None else (False,):
            if not left.size:
                break
            if longest is None:
                start = replace(batch, x=batch.x + self.stepping.probe) if probed else batch
                counts, final = self._double(start, left)
            else:
                counts, final = np.maximum(1, np.ceil(batch.dt[left] / longest - 0.3)), np.ones(len(left), dtype=bool)
            failed = np.append(left[counts == 0], self._commit(batch, left[counts > 0], counts[counts > 0], warm=False))
            done = ~np.isin(left, failed)
            # A count that was cut short is checked again next time, and may then grow further.
            batch.steps[left[done]], batch.checked_at[left[done & final]] = counts[done], batch.x[left[done & final]]
            batch.explicit[left[done]], left = 0, failed
        return left

    def _double(self, batch: Batch, rows: Any) -> tuple[Array, Any]:
        """Step doubling: for each row the fewest elements that twice as many confirm, or 0 if none gets across.

        Also returns which counts are final, and not just cut short for now.
        """
        counts, final = np.abs(batch.steps[rows]), np.ones(len(rows), dtype=bool)
        most = np.where(batch.steps[rows] > 0, np.maximum(TRIAL_STEPS, TRIAL_GROWTH * counts) / 2, MOST_STEPS)
        counts[(counts == 0) | (counts > 8) | self._explicit(batch, rows)] = 1
        pending, coarse = np.arange(len(rows)), self._cross(batch, rows, counts)[0]
        while pending.size:
            fine = self._cross(batch, rows[pending], 2 * counts[pending])[0]
            error, rough = np.abs(coarse - fine), counts[pending, None] >= ROUGH_FROM
            allowed = np.maximum(self._allowed(batch.x[rows[pending]], fine), rough * self.stepping.rough)
            pending, coarse = (part[~(error <= allowed).all(axis=1)] for part in (pending, fine))
            counts[pending] *= 2
            late = (counts[pending] >= ROUGH_FROM) & (perf_counter() > self.deadline)
            spent, crossed = late | (counts[pending] > np.minimum(most[pending], self.most)), np.isfinite(coarse[:, 0])
            self.inaccurate |= bool((spent & crossed & (late | (counts[pending] > MOST_STEPS))).any())
            final[pending[spent]] = counts[pending[spent]] > MOST_STEPS
            counts[pending[spent & ~crossed]] = 0
            pending, coarse = pending[~spent], coarse[~spent]
        return counts, final

    def _allowed(self, a: Array, b: Array) -> Array:
        return self.stepping.tolerance + STATE_RTOL * np.maximum(np.abs(a), np.abs(b))

    def _commit(self, batch: Batch, rows: Any, counts: Array, *, warm: bool = True, explicitly: bool = False) -> Any:
        """Store the results of the rows that get across, and return the others."""
        if not rows.size:
            return rows
        out, jacobian, v = self._cross(batch, rows, counts, warm, batch.jacobian is not None, explicitly)
        good = np.isfinite(out).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        batch.out[rows[good]], batch.v[rows[good]] = out[good], v[good]
        if batch.jacobian is not None:
            batch.jacobian[rows[good]] = jacobian[good]
        return rows[~good]

    def _cross(
        self, batch: Batch, rows: Any, counts: Array, warm: bool = False, derive: bool = False, explicitly: bool = False
    ) -> tuple[Array, Array, Array]:
        """The end points (NaN on failure), their derivatives (no columns unless `derive`) and the first v."""
        nv, n, m = self.map.nv, self.map.n, len(rows)
        v = batch.v[rows] if warm else np.hstack([np.zeros((m, n)), batch.z[rows]])[:, self.map.like]
        h = batch.dt[rows] / counts if self.stepping.chained else np.zeros(m)
        packed, advance = self._packed(batch, rows, v, h), self._explicit_element if explicitly else self._newton
        out, jacobian = advance(packed, derive)
        first = packed[:, :nv].copy()
        for element in range(1, int(counts.max())):
            going = np.flatnonzero((counts > element) & np.isfinite(out).all(axis=1))
            if not going.size:
                break
            part = packed[going]
            part[:, nv : nv + n] = out[going]
            if (clock := self.stepping.clock) >= 0:
                part[:, nv + n + clock] = batch.u[rows[going], clock] + element * h[going]
            out[going], own = advance(part, derive)
            packed[going] = part
            if derive:
                jacobian[going] = own @ jacobian[going]
        return out, jacobian, first

    def _packed(self, batch: Batch, rows: Any, v: Array, h: Array) -> Array:
        return np.hstack([v, batch.x[rows], batch.u[rows], np.tile(self.stepping.p, (len(rows), 1)), h[:, None]])

    def _explicit_element(self, packed: Array, derive: bool) -> tuple[Array, Array]:
        self.elements += len(packed)
        x = packed[:, self.map.nv : self.map.nv + self.map.n].copy()
        return explicit.element(self._rates(packed, derive), x, packed[:, -1], derive)

    def _rates(self, packed: Array, derive: bool) -> Any:
        """The function of x that `explicit.element` takes. It writes x into `packed`."""
        rates, nv, n, clock = self.stepping.rates, self.map.nv, self.map.n, self.stepping.clock
        began = packed[:, nv + n + clock].copy()
        assert rates

        def at(x: Array, share: float = 0.0) -> tuple[Array, Array | None]:
            packed[:, nv : nv + n] = x
            if clock >= 0:
                packed[:, nv + n + clock] = began + share * packed[:, -1]
            values = self._evaluate(rates.slopes if derive else rates.value, packed)
            return values[:, :n].copy(), _dense(rates.pattern, values) if derive else None

        return at

    def _newton(self, packed: Array, derive: bool) -> tuple[Array, Array]:
        """Solve for v in place, halving steps that end where the model is not finite or the next step is longer."""
        implicit, nv, n = self.map, self.map.nv, self.map.n
        self.elements += len(packed)
        out = np.full((len(packed), implicit.size), np.nan)
        jacobian = np.zeros((len(packed), implicit.size, n if derive else 0))
        pending = np.arange(len(packed))
        previous, taken = np.full(len(packed), np.inf), np.zeros((len(packed), nv))
        of_state, halvings = implicit.like < n, np.zeros(len(packed))
        weights = np.ones_like(taken)
        adaptive = self.stepping.chained and self.stepping.longest is None
        for _ in range(ELEMENT_ITERATIONS if adaptive else ALGEBRAIC_ITERATIONS):
            part = packed[pending]
            step, end, slope = self._step(part, derive)
            size = np.abs(part[:, :nv] + step)
            size[:, of_state] += np.abs(part[:, nv + implicit.like[of_state]])
            allowed = self.stepping.atol[implicit.like] + np.where(of_state, STATE_RTOL, ALGEBRAIC_RTOL) * size
            worst = (np.abs(step) / allowed).max(axis=1, initial=0)
            done = (worst <= 1) | (implicit.linear & np.isfinite(worst))
            length = (np.abs(step) * weights[pending]).max(axis=1, initial=0)
            worse = ~done & ~(length < 2 * previous[pending])
            back, on = pending[worse], pending[~worse]
            taken[back] /= 2
            halvings[back] += 1
            packed[back, :nv] -= taken[back]
            packed[on, :nv] += step[~worse]
            taken[on], weights[on], previous[on], halvings[on] = step[~worse], 1 / allowed[~worse], worst[~worse], 0
            out[pending[done]], jacobian[pending[done]] = end[done], slope[done]
            pending = pending[~done & (halvings[pending] < 30) & np.isfinite(previous[pending])]
            if not pending.size:
                break
        return out, jacobian

    def _step(self, packed: Array, derive: bool) -> tuple[Array, Array, Array]:
        """The Newton step, the end point after it, and dE/dx."""
        implicit, m = self.map, len(packed)
        nv, size, columns = implicit.nv, implicit.size, implicit.n if derive else 0
        values = self._evaluate(implicit.slopes if nv or derive else implicit.value, packed)
        G, E = values[:, :nv, None], values[:, nv : nv + size, None]
        if nv > LARGEST_DENSE:
            total = np.array([self._sparse_step(row, derive) for row in values])
        else:
            Gv, Gx, Ev, Ex = implicit.patterns
            right, direct = (
                (G, E) if not derive else (np.dstack([G, _dense(Gx, values)]), np.dstack([E, _dense(Ex, values)]))
            )
            solution = -_solve(_dense(Gv, values), right) if nv else right
            total = np.concatenate([solution, direct + _dense(Ev, values) @ solution], axis=1)
        return total[:, :nv, 0], total[:, nv:, 0], total[:, nv:, 1:].reshape(m, size, columns)

    def _sparse_step(self, values: Array, derive: bool) -> Array:
        nv, size = self.map.nv, self.map.size
        Gv, Gx, Ev, Ex = (sparse.csr_array((values[p.data], p.indices, p.indptr), p.shape) for p in self.map.patterns)
        right, direct = values[:nv, None], values[nv : nv + size, None]
        if derive:
            right, direct = np.hstack([right, Gx.toarray()]), np.hstack([direct, Ex.toarray()])
        try:
            solution = -splu(Gv.tocsc()).solve(right) if np.isfinite(values).all() else np.nan * right
        except RuntimeError:  # singular: NaN makes the caller shorten the step or report the failure
            solution = np.nan * right
        return np.vstack([solution, direct + Ev @ solution])

    def _evaluate(self, function: ca.Function, packed: Array) -> Array:
        """One mapped call. Sizes are rounded up to a power of two, so that few maps are ever built."""
        m, name = len(packed), function.name()
        width = 1 << (m - 1).bit_length()
        if (name, width) not in self._mapped:
            self._mapped[name, width] = Buffered(function.map(width))
        mapped = self._mapped[name, width]
        inputs = mapped.inputs[0].reshape(width, -1)
        inputs[:m], inputs[m:] = packed, packed[0]
        mapped.call_or_nan()
        return mapped.outputs[0].reshape(width, -1)[:m]


def _dense(pattern: sparse.csr_array, values: Array) -> Array:
    matrices = np.zeros((len(values), *pattern.shape))
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    matrices[:, rows, pattern.indices] = values[:, pattern.data]
    return matrices


def _solve(matrices: Array, right: Array) -> Array:
    """Batched solve, with NaN for singular matrices."""
    try:
        return np.linalg.solve(matrices, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        regular = np.abs(np.linalg.slogdet(matrices).sign) == 1
        solution = np.full_like(right, np.nan)
        solution[regular] = np.linalg.solve(matrices[regular], right[regular])
        return solution
