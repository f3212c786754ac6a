"""Turn a function that was written for NumPy's numbers into CasADi expressions, by calling it on stand-ins."""

import operator
from collections.abc import Callable
from contextvars import ContextVar
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

# The function is called once for each way through its `if`s, and each way adds to the expressions.
MOST_PATHS = 256

# NumPy's names, and CasADi's.
_FUNCTIONS = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log10", "log1p")},
    **{name: name for name in ("sqrt", "hypot", "sign", "copysign", "floor", "ceil", "fabs", "fmin", "fmax", "fmod")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "minimum": "fmin",
    "maximum": "fmax",
}


class TracingError(Exception):
    """The function does something that no expression can do."""


class Number:
    """A scalar expression that NumPy treats as a number. A bare symbol would turn into NaN, or into a matrix."""

    value: Any

    def __init__(self, value: Any) -> None:
        self.value = (
            value.value if isinstance(value, Number) else ca.SX(value if isinstance(value, ca.SX) else float(value))
        )

    def __SX__(self) -> Any:
        return self.value

    def __float__(self) -> float:
        raise TracingError(
            "a symbol is made a plain number, as by `math.exp`, `float`, `int` or storing it in an array of floats. "
            "Use `np.exp` and the like, and a list or `np.zeros_like(x)`"
        )

    def __index__(self) -> int:
        return int(self.__float__())

    def __bool__(self) -> bool:
        return bool(float(self.value)) if self.value.is_constant() else _path.get().decide(self.value != 0)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # As arrays of objects they go through the operators and methods here, entry by entry.
        arrays = [np.array(item, dtype=object) if isinstance(item, Number) else item for item in inputs]
        if ufunc.__name__ in _FUNCTIONS:
            ufunc = np.frompyfunc(getattr(Number, ufunc.__name__), ufunc.nin, 1)
        return getattr(ufunc, method)(*arrays, **options)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        above: Any = self if min is None else np.maximum(self, min)  # type: ignore[call-overload]
        return above if max is None else np.minimum(above, max)


def _method(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if not all(isinstance(operand, Number | Real | np.bool_ | ca.SX) for operand in operands):
            return NotImplemented
        return Number(operation(*(Number(operand).value for operand in operands[:: -1 if reflected else 1])))

    return method


def _define_arithmetic() -> None:
    two_sided = {name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "pow")}
    two_sided |= {"mod": lambda a, b: a - b * ca.floor(a / b), "floordiv": lambda a, b: ca.floor(a / b)}
    two_sided |= {"and": ca.logic_and, "or": ca.logic_or}
    one_sided = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne", "neg")}
    one_sided |= {"abs": ca.fabs, "pos": ca.SX}
    methods = {f"__{name}__": _method(operation) for name, operation in (two_sided | one_sided).items()}
    methods |= {f"__r{name}__": _method(operation, reflected=True) for name, operation in two_sided.items()}
    methods |= {name: _method(getattr(ca, theirs)) for name, theirs in _FUNCTIONS.items()}
    factors = {"radians": np.pi / 180, "deg2rad": np.pi / 180, "degrees": 180 / np.pi, "rad2deg": 180 / np.pi}
    methods |= {name: _method(lambda a, factor=factor: factor * a) for name, factor in factors.items()}
    methods["conjugate"] = _method(ca.SX)
    for name, method in methods.items():
        setattr(Number, name, method)


_define_arithmetic()


class _Path:
    """One way through a function: the first decisions are given, and the rest are True."""

    def __init__(self, given: list[bool]) -> None:
        self.given = given
        self.conditions: list[Any] = []

    def decide(self, condition: Any) -> bool:
        if len(self.conditions) >= MOST_PATHS:
            raise TracingError("a loop depends on the value of a symbol")
        self.conditions.append(condition)
        return len(self.conditions) > len(self.given) or self.given[len(self.conditions) - 1]


_path: ContextVar[_Path] = ContextVar("path")


def numbers(column: Any) -> Any:
    """A column of expressions as an array of `Number`."""
    return np.array([Number(column[i]) for i in range(column.numel())], dtype=object)


def trace(function: Callable[[], Any]) -> Any:
    """What `function` returns, as a column of expressions. Each decision on a `Number` becomes an `if_else`."""
    paths = 0

    def follow(given: list[bool]) -> list[Any]:
        nonlocal paths
        if (paths := paths + 1) > MOST_PATHS:
            raise TracingError(f"there are over {MOST_PATHS} ways through its comparisons")
        path = _Path(given)
        token = _path.set(path)
        try:
            result = _flat(function())
        finally:
            _path.reset(token)
        for k in reversed(range(len(given), len(path.conditions))):
            other = follow([*given, *[True] * (k - len(given)), False])
            result = _either(path.conditions[k], result, other)
        return result

    return ca.vertcat(ca.SX(0, 1), *follow([]))


def _flat(result: Any) -> list[Any]:
    if isinstance(result, ca.SX | ca.DM):
        return ca.vertsplit(ca.SX(ca.vec(result.T)))
    if isinstance(result, np.ndarray | list | tuple):
        return [entry for item in (result.flat if isinstance(result, np.ndarray) else result) for entry in _flat(item)]
    return [Number(result).value]


def _either(condition: Any, taken: list[Any], other: list[Any]) -> list[Any]:
    """Entries that the decision does not touch stay as they are."""
    if len(taken) != len(other):
        raise TracingError("the size of its result depends on a comparison")
    condition, *both = ca.cse([condition, *taken, *other])
    pairs = zip(both[: len(taken)], both[len(taken) :], strict=True)
    return [first if ca.is_equal(first, second, 0) else ca.if_else(condition, first, second) for first, second in pairs]
