"""Outputs, algebraic variables and derived quantities of a result, with their standard deviations."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mhe._base.checks import Array
from mhe.models.model import Model

# So many rows are worked on at once as have this many numbers in their slopes.
BLOCK_NUMBERS = 2**20
# Past this many algebraic variables, a sparse solve for each row beats dense ones for all.
LARGEST_DENSE = 50


class Reporter:
    """g(ξ, z, u, p) at a result's estimate, and its variance G P Gᵀ, where G = ∂g/∂ξ lets z follow ξ.

    `model` holds the `unknowns` among its parameters. Nothing is built before it is asked for.
    """

    def __init__(self, model: Model, unknowns: Sequence[str]) -> None:
        self._model, self._unknowns = model, tuple(unknowns)
        every = dict.fromkeys(model.algebraics + model.outputs + model.derived)
        taken = {*model.states, *unknowns}
        self.names = tuple(name for name in every if name not in taken)
        self._functions: dict[tuple[tuple[str, ...], bool], ca.Function] = {}

    def __call__(self, names: Sequence[str], result: Any, spread: bool) -> Array:
        model, shape, n = self._model, result.mean.shape[:-1], result.layout.n
        function, rows = self._function(tuple(names), spread), int(np.prod(shape))
        time = np.expand_dims(result.t, -1)[..., : model.t is not None]
        parts = result.mean, result.z, result.known.u, time, result.known.p
        points = np.hstack([np.broadcast_to(part, (*shape, part.shape[-1])).reshape(rows, -1) for part in parts])
        found, cov = np.empty((rows, len(names))), result.cov.reshape(rows, n, n)
        size = max(BLOCK_NUMBERS // ((len(names) + len(model.algebraics)) * (n + len(model.algebraics))), 1)
        for block in (slice(first, first + size) for first in range(0, rows, size)):
            values = function.map(len(points[block]))(points[block].T)
            if spread:
                slopes = self._slopes(np.reshape(values.nonzeros(), (len(points[block]), -1)), function, len(names))
                found[block] = np.sqrt(np.maximum((slopes @ cov[block] * slopes).sum(axis=2), 0))
            else:
                found[block] = values.full().T
        return found.reshape(*shape, len(names))

    def __reduce__(self) -> tuple[Any, ...]:
        return Reporter, (self._model, self._unknowns)

    def _function(self, names: tuple[str, ...], spread: bool) -> ca.Function:
        """Of [ξ; z; u; p]: g, or with `spread` ∂[g; alg]/∂[ξ; z]."""
        if (names, spread) not in self._functions:
            model = self._model.untimed()
            functions = model.dynamics, model.output, model.derive
            kind = ca.SX if all(function.is_a("SXFunction") for function in functions) else ca.MX
            groups = model.states, self._unknowns, model.algebraics, model.inputs, model.parameters
            x, unknowns, z, u, given = symbols = [kind.sym("a", len(group)) for group in groups]
            p = kind(given)
            for i, name in enumerate(self._unknowns):
                p[model.parameters.index(name)] = unknowns[i]
            every = ca.vertcat(z, model.output(x, z, u, p), model.derive(x, z, u, p))
            g = every[[(model.algebraics + model.outputs + model.derived).index(name) for name in names]]
            if spread:
                g = ca.jacobian(ca.vertcat(g, model.dynamics(x, z, u, p)[1]), ca.vertcat(x, unknowns, z))
            self._functions[names, spread] = ca.Function("reported", [ca.vertcat(*symbols)], [g])
        return self._functions[names, spread]

    def _slopes(self, nonzeros: Array, function: ca.Function, count: int) -> Array:
        """G (rows, count, n). NaN where the algebraic equations do not determine z."""
        pattern, nz = function.sparsity_out(0), len(self._model.algebraics)
        every = np.zeros((len(nonzeros), *pattern.shape))
        every[(slice(None), *pattern.get_triplet())] = nonzeros
        n = pattern.size2() - nz
        own, through, follows, pinned = (
            every[:, :count, :n],
            every[:, :count, n:],
            every[:, count:, :n],
            every[:, count:, n:],
        )
        if not through.any():
            return own
        usable: Any = np.isfinite(pinned).all(axis=(1, 2))
        weights = np.full_like(through, np.nan)
        if nz <= LARGEST_DENSE:
            usable[usable] = np.linalg.slogdet(pinned[usable])[0] != 0
            weights[usable] = np.linalg.solve(pinned[usable].mT, through[usable].mT).mT
        for k in np.flatnonzero(usable & (nz > LARGEST_DENSE)):
            try:
                weights[k] = splu(sparse.csc_array(pinned[k].T)).solve(through[k].T).T
            except RuntimeError:  # singular
                continue
        return own - weights @ follows
