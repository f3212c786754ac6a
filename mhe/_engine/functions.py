"""CasADi functions that C can call: compiled where that is possible, and otherwise called back."""

import ctypes
from collections.abc import Sequence
from ctypes import c_int, c_void_p
from typing import Any

import casadi as ca

from mhe._base.buffered import Buffered
from mhe._base.checks import Array
from mhe._engine import compiler, model_code

_FUNCTION = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_void_p, c_int)


class Callables:
    """`pointers` to `functions` of one input and one output, which C must call with the arrays `packed` and `out`.

    `work` is the size of the work array that they need. Those from `split` on are not slowed by the length of the rest.
    `can_raise` says that one is called back which is more than arithmetic, and so may run a user's code.
    """

    def __init__(self, functions: Sequence[ca.Function], packed: Array, out: Array, split: int = 0) -> None:
        self.work = max(map(model_code.work, functions))
        self._raised: list[BaseException] = []
        # Code is optimised less the longer it is, so the functions that matter most may be worth a build of their own.
        together = not 0 < split < len(functions) or model_code.operations(functions) <= compiler.LEVELS["-O2"]
        self.compiled, self.can_raise, self.pointers = True, False, []
        for group in [functions] if together else [functions[:split], functions[split:]]:
            if library := compiler.load_functions(group):
                self.pointers += [_pointer(library, function) for function in group]
            else:
                self.pointers += [self._callback(Buffered(f, [packed], [out[: f.nnz_out(0)]])) for f in group]
                self.compiled = False
                self.can_raise |= any(not f.is_a("SXFunction") or f.find_functions() for f in group)

    def raise_pending(self) -> None:
        """Raise what a callback raised. Until then every call fails, so that C comes back quickly."""
        if self._raised:
            raise self._raised.pop()

    def _callback(self, buffered: Buffered) -> Any:
        raised = self._raised

        def evaluate(*_: Any) -> int:
            try:
                if not raised:
                    buffered.call_or_nan()
            except BaseException as error:  # noqa: BLE001 (it cannot cross C, so `raise_pending` raises it afterwards)
                raised.append(error)
            return len(raised)

        return _FUNCTION(evaluate)


def _pointer(library: ctypes.CDLL, function: ca.Function) -> Any:
    """It remembers its `function`, from which an export writes the code again."""
    pointer: Any = library[model_code.entry(function)]
    pointer.function = function
    return pointer
