"""Call a CasADi function on fixed arrays: 0.2 µs of overhead, where an ordinary call has about 50."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from mhe._base.checks import Array


class Buffered:
    """`call()` evaluates `function` from `inputs` into `outputs`: contiguous arrays of the nonzeros, by column.

    A C-ordered (m, n) array therefore stands for CasADi's n×m matrix. Arrays that are not given are allocated.
    """

    def __init__(
        self, function: ca.Function, inputs: Sequence[Array] | None = None, outputs: Sequence[Array] | None = None
    ) -> None:
        self.inputs = inputs or [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = outputs or [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._function = function
        self._buffer, trigger = function.buffer()
        self.call: Callable[[], None] = trigger
        for attach, arrays in ((self._buffer.set_arg, self.inputs), (self._buffer.set_res, self.outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, array.data.cast("B").cast("d"))

    def call_or_nan(self) -> None:
        """As `call`, but a function that fails inside (an embedded integrator, say) gives NaN, as arithmetic does."""
        try:
            self.call()
            failed = self._buffer.ret()
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi turns Ctrl-C into its own error
                raise KeyboardInterrupt from error
            failed = True
        if failed:
            for array in self.outputs:
                array.fill(np.nan)
