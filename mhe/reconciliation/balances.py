"""The balances g(x) = 0, from a matrix or a CasADi function."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from mhe._base import checks
from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.reconciliation.elimination import Matrix
from mhe.reconciliation.structure import SMALL, Indices, stored


class Balances:
    """A subclass gives `function`, `evaluate` and `select`. `names` are the variables' and `labels` the balances'."""

    linear: bool
    function: ca.Function

    def __init__(self, shape: tuple[int, int], names: Any, labels: Sequence[str] | None) -> None:
        if not shape[1]:
            raise InputError("constraints: expected at least one variable, got none")
        self.names = _names(names, shape[1])
        self.labels = tuple(labels or (f"balance {i}" for i in range(shape[0])))
        self.programs: dict[Any, ca.Function] = {}  # optimisers that were built for these balances

    def evaluate(self, x: Array, sizes: Array | None = None) -> tuple[Array, Matrix]:
        """g(x) and its Jacobian. Given typical `sizes` of x, entries that are mere rounding become zero."""
        raise NotImplementedError

    def select(self, rows: Indices) -> "Balances":
        """Only these balances."""
        raise NotImplementedError


class Linear(Balances):
    """g(x) = matrix · x − rhs."""

    linear = True

    def __init__(self, matrix: Matrix, rhs: Array, names: Any = None, labels: Sequence[str] | None = None) -> None:
        super().__init__(matrix.shape, names, labels)
        self.matrix, self.rhs = stored(matrix), rhs
        for i in np.flatnonzero(~np.isfinite(abs(self.matrix).sum(axis=1) + rhs))[:1]:
            raise InputError(f"constraints: {self.labels[i]} holds NaN or infinity; expected finite numbers")

    @cached_property
    def function(self) -> ca.Function:  # type: ignore[override]
        x = ca.SX.sym("x", len(self.names))
        return ca.Function("balances", [x], [ca.mtimes(ca.DM(sparse.csc_matrix(self.matrix)), x) - self.rhs])

    def evaluate(self, x: Array, sizes: Array | None = None) -> tuple[Array, Matrix]:
        return self.matrix @ x - self.rhs, self.matrix

    def select(self, rows: Indices) -> Balances:
        return Linear(self.matrix[rows], self.rhs[rows], self.names, [self.labels[i] for i in rows])


class Nonlinear(Balances):
    """g(x) = function(x), from one vector to one vector."""

    linear = False

    def __init__(self, function: ca.Function, names: Any = None, labels: Sequence[str] | None = None) -> None:
        self.function, self._shape = function, (function.numel_out(0), function.numel_in(0))
        super().__init__(self._shape, names, labels)
        x = symbols(function).sym("x", self._shape[1])
        jacobian = ca.jacobian(g := function(x), x)
        self.affine = not ca.depends_on(jacobian, x) and not _has_steps(function)
        self._pattern = tuple(np.array(part, int) for part in jacobian.sparsity().get_triplet())
        self._call = Buffered(ca.Function("linearised", [x], [ca.densify(g), jacobian]))

    def evaluate(self, x: Array, sizes: Array | None = None) -> tuple[Array, Matrix]:
        g, entries = self._at(x)
        if sizes is not None:
            nudged = self._at(x + 1e-12 * (np.abs(x) + sizes) * np.sin(np.arange(1.0, len(x) + 1) ** 2))[1]
            entries[np.abs(nudged - entries) > np.abs(entries)] = 0
        if max(self._shape) > SMALL:
            return g, stored(sparse.coo_array((entries, self._pattern), self._shape))
        jacobian = np.zeros(self._shape)
        jacobian[self._pattern] = entries
        return g, jacobian

    def _at(self, x: Array) -> list[Array]:
        self._call.inputs[0][:] = x
        self._call.call_or_nan()
        return [output.copy() for output in self._call.outputs]

    def select(self, rows: Indices) -> Balances:
        x = symbols(self.function).sym("x", len(self.names))
        function = ca.Function("balances", [x], [self.function(x)[rows.tolist(), 0]])
        return Nonlinear(function, self.names, [self.labels[i] for i in rows])


def symbols(function: ca.Function) -> Any:
    """The kind of symbol on which to call it."""
    return ca.SX if function.is_a("SXFunction") else ca.MX


def as_matrix(argument: str, given: Any) -> Matrix:
    """Real numbers, dense or sparse, for reading only: a large matrix is dear to copy."""
    if sparse.issparse(given) and given.dtype.kind not in "biuf":
        raise InputError(f"{argument}: expected real numbers, got a sparse matrix of {given.dtype}")
    ready = sparse.issparse(given) or (type(given) is np.ndarray and given.dtype.kind in "if")
    return given if ready else checks.numbers(argument, given)


def from_matrix(given: Any, rhs: Any, names: Any) -> Balances:
    if isinstance(given, ca.SX | ca.MX) or callable(given) or isinstance(given, str | dict):
        kind = type(given).__name__
        raise InputError(f"constraints: expected a matrix, a casadi.Function or an mhe.Flowsheet, got a {kind}")
    if isinstance(given, ca.DM):
        given = given.sparse()
    if names is None and hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        names = list(given.columns)
    matrix = as_matrix("constraints", given)
    if matrix.ndim not in (1, 2):
        raise InputError(f"constraints: expected a row a balance and a column a variable, got shape {matrix.shape}")
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    return Linear(matrix, _right_side(rhs, matrix.shape[0]), names)


def from_function(given: ca.Function, rhs: Any, names: Any, labels: Sequence[str] | None = None) -> Balances:
    """The function takes one vector, or one scalar a variable; all its outputs are balances."""
    if given.has_free():
        raise InputError(f"constraints: the function uses {', '.join(given.get_free())}, which it is not given")
    shapes = [given.size_in(i) for i in range(given.n_in())]
    scalars = len(shapes) > 1 and set(shapes) == {(1, 1)}
    if not (scalars or (len(shapes) == 1 and min(shapes[0]) == 1)) or not given.n_out():
        raise InputError(f"constraints: expected a function of one vector of variables, got {given}")
    x = symbols(given).sym("x", given.numel_in())
    outputs = given.call(ca.vertsplit(x) if scalars else [ca.reshape(x, shapes[0])])
    g = ca.vertcat(*map(ca.vec, outputs))
    function = ca.Function("balances", [x], [ca.densify(g - _right_side(rhs, g.numel()))])
    balances = Nonlinear(function, names, labels)
    if balances.affine:
        offset, matrix = balances.evaluate(np.zeros(x.numel()))
        return Linear(matrix, -offset, names, labels)
    return balances


def _has_steps(function: ca.Function) -> bool:
    """Whether it may jump, as sign(x) does, although its Jacobian is constant."""
    x = np.sin(np.arange(1.0, function.numel_in(0) + 1) ** 2)
    origin, *others = (function(factor * x).full() for factor in (0, 1e6, -1e6, 2e6))
    up, down, double = (other - origin for other in others)
    limit = 1e-12 * (np.abs(up) + np.abs(origin))
    return not ((np.abs(up + down) <= limit) & (np.abs(double - 2 * up) <= limit)).all()


def _right_side(rhs: Any, rows: int) -> Array:
    return np.zeros(rows) if rhs is None else checks.vector("rhs", rhs, [f"balance {i}" for i in range(rows)])


def _names(names: Any, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x_{j}" for j in range(count))
    listed = () if isinstance(names, str) or not np.iterable(names) else tuple(names)
    if not all(isinstance(name, str) for name in listed) or not len(set(listed)) == len(listed) == count:
        raise InputError(f"names: expected {count} different names, one a variable, got {names!r:.80}")
    return listed
