"""Write CasADi functions of one input and one output as C, in the form that the engine calls."""

import io
import re
import threading
from collections.abc import Sequence
from contextlib import redirect_stderr

import casadi as ca

# GCC's time grows much faster than a function's length: 12,000 statements take over 25 s whole, and 2 s in pieces.
# Up to the first length the whole is still quick to build, and runs faster.
LONGEST_WHOLE, PIECE = 3000, 200
# An operation on matrices becomes loops, which take about as long to compile as this many scalar operations.
MATRIX_OPERATION = 10

_PARAMETERS = "(const casadi_real** arg, casadi_real** res, casadi_int* iw, casadi_real* w, int mem)"
_SCALAR_FUNCTION = re.compile(
    r"^static int (casadi_f\d+)\(.*\{\n(?:  casadi_real a\d[a\d, ]*;\n)++((?:  .*\n)*?)  return 0;\n\}", re.MULTILINE
)
_VARIABLE = re.compile(r"\ba\d+\b")
# The engine passes one input, one output and `work`. The longer arrays that nested calls need are cut from `work`.
_ENTRY = """
int {entry}(const double **given, double **wanted, long long *unused, double *work, int mem) {{
  const double **arg = (const double **)(work + {arg});
  double **res = (double **)(work + {res});
  arg[0] = given[0], res[0] = wanted[0];
  if ({name}(arg, res, (long long *)(work + {iw}), work, 0))
    for (long long i = 0; i < {outputs}; i++) wanted[0][i] = NAN;
  return 0;
}}
"""
# The C library's tanh is half of a neural network's time. Away from zero, this is faster and about as accurate.
_TANH = """
static double quick_tanh(double x) {
  if (fabs(x) < 0.125) return tanh(x);
  const double e = exp(-2 * fabs(x));
  return copysign((1 - e) / (1 + e), x);
}
"""

_quiet = threading.Lock()


def entry(function: ca.Function) -> str:
    """The name of the C function. As in the interpreter, a failure inside it gives NaN."""
    return f"call_{function.name()}"


def work(function: ca.Function) -> int:
    """How many doubles its work array must have. Neither a pointer nor an integer is larger than a double."""
    return int(function.sz_w() + function.sz_iw() + function.sz_arg() + function.sz_res())


def operations(functions: Sequence[ca.Function]) -> int:
    """About how much there is to compile, in scalar operations."""
    weights = {"SXFunction": 1, "MXFunction": MATRIX_OPERATION}
    return sum(
        weights[f.class_name()] * f.n_instructions() for f in _with_nested(functions) if f.class_name() in weights
    )


def source(functions: Sequence[ca.Function]) -> str | None:
    """None if they have no C that stands alone, is safe in threads, and holds no text of a user's but identifiers."""
    if any(map(_must_be_interpreted, _with_nested(functions))) or (code := _generated(functions)) is None:
        return None
    # The names of inputs and outputs are in comments and in functions that only report them.
    code = re.sub(r'return "[^"]*";', "return 0;", code).replace('visibility ("default")', "")
    code = re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)
    # Any other string is printed or names a file; and a static variable would be shared between threads.
    if '"' in code or re.search(r"^ *(#error|static (?!const )[^(\n]*[;=])", code, re.MULTILINE):
        return None
    # Helpers such as the square would otherwise be called through the library's table of symbols, and never inlined.
    code = re.sub(r"^(?=(casadi_real|casadi_int|void|int) casadi_\w+\()", "static ", code, flags=re.MULTILINE)
    code, uses = re.subn(r"\btanh\(", "quick_tanh(", code)
    code = code.replace("#include <math.h>\n", "#include <math.h>\n" + _TANH * bool(uses), 1)
    outermost = re.findall(r"^CASADI_SYMBOL_EXPORT int .*\{\n  return (casadi_f\d+)\(", code, re.MULTILINE)
    code = _SCALAR_FUNCTION.sub(lambda match: _scalar_function(match, match[1] in outermost), code)
    return "#define CASADI_SYMBOL_EXPORT static\n" + code + "".join(map(_entry_source, functions))


def _with_nested(functions: Sequence[ca.Function]) -> list[ca.Function]:
    return list({hash(f): f for outer in functions for f in (outer, *outer.find_functions())}.values())


def _must_be_interpreted(function: ca.Function) -> bool:
    if function.class_name().endswith("External"):  # its code is in a library of its own
        return True
    # CasADi copies names and messages into the code as they are. These characters could end a comment or a string.
    if re.search(r'[*"\\]', "".join(function.name_in() + function.name_out())):
        return True
    steps = range(function.n_instructions()) if function.is_a("MXFunction") else ()
    return any(function.instruction_id(k) in (ca.OP_ASSERTION, ca.OP_MONITOR) for k in steps)


def _generated(functions: Sequence[ca.Function]) -> str | None:
    generator = ca.CodeGenerator("model", {"verbose": False})
    # For a part without C, CasADi writes #error, raises, or prints that compiling will fail, which is never tried.
    with _quiet, redirect_stderr(io.StringIO()):
        try:
            for function in functions:
                generator.add(function)
            return str(generator.dump())
        except RuntimeError:
            return None


def _scalar_function(match: re.Match[str], outermost: bool) -> str:
    name, body = match.groups()
    if outermost:
        # The engine never passes null, as a nested call may, and the tests for it triple the time to compile.
        body = re.sub(r"arg\[0\]\? (arg\[0\]\[\d+\]) : 0", r"\1", body).replace("if (res[0]!=0) ", "")
    statements = body.splitlines()
    if len(statements) <= LONGEST_WHOLE or not all(line.endswith(";") for line in statements):
        return match[0].replace(match[2], body)
    return _in_pieces(name, statements)


def _in_pieces(name: str, statements: list[str]) -> str:
    """Straight-line code as a row of short functions. What a later piece needs goes through the array `kept`."""
    pieces, calls = [], []
    needed: set[str] = set()
    slots: dict[str, int] = {}
    for start in reversed(range(0, len(statements), PIECE)):
        lines = statements[start : start + PIECE]
        read, written = _read_and_written(lines)
        slots |= {variable: len(slots) + i for i, variable in enumerate(sorted(read - slots.keys()))}
        head = [f"  casadi_real {v}=kept[{slots[v]}];" for v in sorted(read)]
        head += [f"  casadi_real {v};" for v in sorted(written - read)]
        tail = [f"  kept[{slots[v]}]={v};" for v in sorted(written & needed)]
        needed = (needed - written) | read
        signature = f"static __attribute__((noinline)) int {name}_{start}{_PARAMETERS[:-1]}, casadi_real* kept) {{"
        pieces.append("\n".join([signature, *head, *lines, *tail, "  return 0;\n}\n"]))
        calls.append(f"  if ({name}_{start}(arg, res, iw, w, mem, kept)) return 1;\n")
    opening = f"static int {name}{_PARAMETERS} {{\n  casadi_real kept[{len(slots) + 1}];\n"
    return "".join([*pieces, opening, *reversed(calls), "  return 0;\n}"])


def _read_and_written(lines: list[str]) -> tuple[set[str], set[str]]:
    """The variables whose earlier value these statements use, and those that they set."""
    read: set[str] = set()
    written: set[str] = set()
    for line in lines:
        variables = _VARIABLE.findall(line)
        sets = bool(re.match(r" *a\d+ ?=", line))
        read.update(variable for variable in variables[sets:] if variable not in written)
        written.update(variables[:sets])
    return read, written


def _entry_source(function: ca.Function) -> str:
    iw = function.sz_w()
    arg = iw + function.sz_iw()
    places = {"iw": iw, "arg": arg, "res": arg + function.sz_arg()}
    return _ENTRY.format(entry=entry(function), name=function.name(), outputs=function.nnz_out(0), **places)
