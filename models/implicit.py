"""A map that is defined through equations, with the derivatives that Newton's method and the estimators need."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from mhe._base.checks import Array
from mhe.models.elimination import Elimination

# Up to this many operations, a whole Newton step is written out as one straight-line function.
LARGEST_FUSED = 2500


def positions(slope: Any, start: int) -> sparse.csr_array:
    """The sparsity of `slope`. Each entry holds its own position, where the nonzeros are listed by row from `start`."""
    starts, columns = slope.sparsity().T.get_ccs()
    return sparse.csr_array((start + np.arange(len(columns)), columns, starts), shape=slope.shape)


class ImplicitMap:
    """x ↦ E(v, x, u, p, h), where v solves G(v, x, u, p, h) = 0.

    An element of the discretisation is such a map (E is the next state), and so is a node (v is z, and E holds the
    outputs). `equations` is the definition, which IPOPT takes as it is. The other functions are derived from it, and
    take one packed vector [v; x; u; p; h]. `like` is as in `Element`, over [x; z]. `sample` is a typical packed vector.
    With `cut`, the last unknown places a switch; its equation may lack it, so it must be the last pivot.
    """

    def __init__(
        self, symbols: list[Any], residual: Any, end: Any, like: Any, sample: Array, cut: bool = False
    ) -> None:
        self.equations = ca.Function("equations", symbols, [residual, end])
        self.nv, self.n, self.nu, self.np = (symbol.numel() for symbol in symbols[:4])
        self.size = end.numel()
        self.like = np.array(like, dtype=np.int32)
        self.symbols, self.packed = symbols, ca.vertcat(*symbols)
        self._values = ca.densify(residual), ca.densify(end)
        self._sample, self.cut = sample, cut
        v, x = symbols[:2]
        # In reverse mode, a NaN in a branch that is not in use would spread.
        mode = {"allow_reverse": not cut}
        self._slopes = [ca.jacobian(top, bottom, mode) for top in self._values for bottom in (v, x)]
        both = ca.vertcat(v, x)
        self.linear = bool(ca.is_linear(ca.vertcat(*self._values), both))
        self.uses_input = bool(self.nu and ca.depends_on(ca.vertcat(*self._values), symbols[2]))

    @cached_property
    def value(self) -> ca.Function:
        """[G; E]."""
        return self._function("value", *self._values)

    @cached_property
    def slopes(self) -> ca.Function:
        """[G; E; the nonzeros of ∂G/∂v, ∂G/∂x, ∂E/∂v and ∂E/∂x, each by row as in `patterns`]."""
        return self._function("slopes", *self._values, *(ca.vec(slope.T.nz[:]) for slope in self._slopes))

    @cached_property
    def patterns(self) -> list[sparse.csr_array]:
        """The sparsity of ∂G/∂v, ∂G/∂x, ∂E/∂v and ∂E/∂x. Each entry holds its own position in `slopes`."""
        found, start = [], self.nv + self.size
        for slope in self._slopes:
            found.append(positions(slope, start))
            start += slope.nnz()
        return found

    @cached_property
    def elimination(self) -> Elimination:
        pattern = self.patterns[0]
        values = self.slopes(self._sample).full().ravel()[pattern.data] if self.nv else np.zeros(0)
        sample = sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        return Elimination.plan_with_last(sample) if self.cut else Elimination.plan(sample)

    @cached_property
    def fused(self) -> tuple[ca.Function, ca.Function] | None:
        """One Newton step as [Δv; E], and as [Δv; E; dE/dx by row]. None where that would be too large."""
        if not isinstance(self.packed, ca.SX) or self.nv > 60 or self.size * self.n > 400:
            return None
        if self.elimination.operations(self.n + 1) > LARGEST_FUSED:
            return None
        plans = [self.elimination]
        if self.nv and self.elimination.rows == self.elimination.columns and (self.like < self.n).all():
            # Only the last stage gives the end point, so eliminating it last can spare most of the substitution.
            plans.append(Elimination.in_order(self.patterns[0]))
        return min(map(self._fuse, plans), key=lambda pair: pair[1].n_instructions())

    def _fuse(self, plan: Elimination) -> tuple[ca.Function, ca.Function]:
        (G, E), (Gv, Gx, Ev, Ex) = self._values, self._slopes
        solution = -plan.solve(Gv, ca.horzcat(G, Gx))
        step, end, slope = solution[:, 0], E + Ev @ solution[:, 0], Ex + Ev @ solution[:, 1:]
        return self._function("newton", step, end), self._function("tangent", step, end, ca.vec(slope.T))

    def _function(self, name: str, *parts: Any) -> ca.Function:
        return ca.Function(name, [self.packed], [ca.densify(ca.vertcat(*parts))], {"cse": True})
