"""Weighted least squares on linear balances: the adjustments and their uncertainty."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from mhe._base.checks import Array
from mhe._base.errors import EstimationError
from mhe.reconciliation.elimination import Matrix, dense, row_norms, scaled
from mhe.reconciliation.structure import Indices, Structure


class Projection:
    """With reduced balances G and error covariance V = root · rootᵀ, the imbalance ρ has covariance N = G V Gᵀ.

    The adjustment is −V Gᵀ N⁻¹ ρ. The rows of G are scaled to give N a unit diagonal.
    """

    def __init__(self, structure: Structure, root: Matrix) -> None:
        self.structure, self.root = structure, root
        self.dof: int = structure.reduced.shape[0]
        # Recombining costs little on a small problem, so it is done before any digit that matters is lost.
        if self._factorise(structure.reduced, structure.combine) > (1e-5 if structure.small else 1e-9):
            return
        if not self._factorise(*structure.graded(row_norms(root))) > 1e-14:
            raise EstimationError(
                "some balances are almost, but not exactly, combinations of the others; "
                "remove them, or give their coefficients to full precision"
            )

    def _factorise(self, reduced: Matrix, combine: Matrix) -> float:
        """Returns the least pivot of N."""
        weighted = reduced @ self.root
        scale = 1 / row_norms(weighted)
        self.reduced, self.combine, self._weighted = (scaled(rows, scale) for rows in (reduced, combine, weighted))
        if not self.dof:
            return 1.0
        normal = self._weighted @ self._weighted.T
        if self.structure.small:
            self._factor, failed = linalg.lapack.dpotrf(normal)
            return 0.0 if failed else float(self._factor.diagonal().min() ** 2)
        try:
            options = {"SymmetricMode": True}
            self._factor = splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:  # a pivot of exactly zero
            return 0.0
        return float(self._factor.U.diagonal().min())

    def solve(self, right: Array) -> Array:
        """N⁻¹ · right."""
        if not self.dof:
            return right
        return linalg.lapack.dpotrs(self._factor, right)[0] if self.structure.small else self._factor.solve(right)

    def errors(self, residual: Array) -> Array:
        """The least whitened errors (n,) that account for the balances' residuals. Their squares sum to χ²."""
        imbalance = self.combine @ residual
        errors = self._weighted.T @ self.solve(imbalance)
        for _ in range(2):  # refinement wins back the digits that forming N lost
            errors += self._weighted.T @ self.solve(imbalance - self._weighted @ errors)
        return errors

    def step(self, residual: Array) -> Array:
        """The change (n,) from the point where the balances have these residuals to the reconciled values."""
        return self.structure.complete(-(self.root @ self.errors(residual)), residual)

    def spread(self, variables: Indices) -> Array:
        """S (n, k), where Sᵀ S is the covariance of these reconciled variables. A sum of squares cannot go negative."""
        spread = self.root.T @ self.structure.dependence(variables)
        return spread - self._weighted.T @ self.solve(self._weighted @ spread)

    def sd(self) -> Array:
        """Of each reconciled variable; NaN where it is unobservable."""
        sd = np.full(len(self.structure.measured), np.nan)
        for block in _blocks(np.flatnonzero(self.structure.observable)):
            spread = self.spread(block)
            sd[block] = np.sqrt(np.einsum("ij,ij->j", spread, spread))
        return sd

    def information(self, signatures: Matrix) -> Array:
        """fᵀ N⁻¹ f for each row f of `signatures` (h, dof)."""
        information = np.zeros(signatures.shape[0])
        for block in _blocks(np.flatnonzero(row_norms(signatures))):
            columns = dense(signatures[block]).T
            information[block] = np.einsum("ij,ij->j", columns, self.solve(columns))
        return information


def _blocks(indices: Indices, width: int = 150) -> Iterator[Indices]:
    return (indices[start : start + width] for start in range(0, len(indices), width))
