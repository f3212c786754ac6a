"""One C source from the model's functions, the engine's own files, an estimator's memory, and the calls."""

import re
import zlib
from pathlib import Path
from typing import Any

import casadi as ca

from mhe._base.errors import InputError
from mhe._engine import model_code
from mhe._engine.structures import HEADER
from mhe.exporting import ctext
from mhe.exporting.ctext import Piece

PUBLIC = ("exported_init", "exported_update", "exported_predict", "exported_predict_to", "exported_explain")
_MACRO = re.compile(r"^ *#define (\w+)", re.MULTILINE)


def template(file: str, **values: Any) -> str:
    """A file of the folder c/, with its $words filled in."""
    text = (Path(__file__).with_name("c") / file).read_text(encoding="utf-8")
    return re.sub(r"\$([a-z_]+)", lambda match: str(values[match[1]]), text)


class Source:
    """Gives the C names of the functions that an estimator points to, and then puts the source together.

    The hosted engine is three libraries. Here flow.c, whose names clash with the others', has a prefix on each.
    """

    def __init__(self, flow_macros: dict[str, Any], files: list[str], macros: dict[str, Any]) -> None:
        self._included: set[str] = set()
        self._shared = self._expanded("structures.h") + self._expanded("vectors.h")
        self._flow = self._expanded("flow.c")
        self._engine = ctext.pieces("\n".join(map(self._expanded, files)))
        self._flow_macros, self._macros = flow_macros, macros
        self._flow_names = {piece.name for piece in ctext.pieces(self._flow)} - {""}
        self._groups: list[dict[str, ca.Function]] = []

    def function(self, pointer: Any, path: str) -> str:
        if (function := getattr(pointer, "function", None)) is not None:
            return self._model_function(function)
        if (name := getattr(pointer, "__name__", None)) in self._flow_names:
            return f"flow_{name}"
        if name and any(piece.name == name for piece in self._engine):
            return str(name)
        raise InputError(f"export: the engine's {path} is not C that can be written out")

    def text(self, preamble: str, memory: str, calls: list[str]) -> str:
        """The functions that are not needed are left out."""
        models = [piece for i, group in enumerate(self._groups) for piece in _model(group, f"model{i}_")]
        own = [piece for text in (memory, *calls) for piece in ctext.pieces(f"\n{text}")]
        mark = "/* THRESHOLDS */\n"
        body = ctext.needed(
            [*models, Piece("", self._shared), *self._flow_pieces(), Piece("", mark), *self._engine, *own], PUBLIC
        )
        macros = self._macros | {"STAMP": zlib.crc32(body.encode()) >> 1 | 1}
        body = body.replace(mark, _definitions(macros, body[body.index(mark) :]))
        return preamble + re.sub(r"(?m)^(#define INLINE) static\b", r"\1 INTERNAL", body)

    def _model_function(self, function: ca.Function) -> str:
        """Functions share their helpers and tables in a group, unless they have the same name."""
        name = function.name()
        group = next((group for group in self._groups if hash(group.get(name, function)) == hash(function)), None)
        if group is None:
            self._groups.append(group := {})
        group[name] = function
        place = next(i for i, other in enumerate(self._groups) if other is group)
        return f"model{place}_{model_code.entry(function)}"

    def _flow_pieces(self) -> list[Piece]:
        # The hosted build carries derivative columns in eights. A processor without vectors is spared the padding.
        rounded = "((COLUMNS + WIDEST_VECTOR - 1) / WIDEST_VECTOR * WIDEST_VECTOR)"
        macros = {name: value for name, value in self._flow_macros.items() if name != "WIDTH"}
        text = f"#define WIDTH {rounded}\n{_definitions(macros, f'{self._flow} {rounded}')}{self._flow}"
        names = self._flow_names | set(re.findall(r"^enum \{ (\w+)", text, re.MULTILINE))
        return _isolated(text, names, "flow_")

    def _expanded(self, file: str) -> str:
        """The file with its includes in place, each once, and without the pragmas that strict C99 warns about."""
        if file in self._included:
            return ""
        self._included.add(file)
        text = HEADER.with_name(file).read_text(encoding="utf-8")
        text = re.sub(r'#include <.+>\n|#pragma omp .*\n|(?:UNROLL|_Pragma)\("[^"]*"\) ', "", text)
        return re.sub(r'#include "(.+)"\n', lambda match: f"\n{self._expanded(match[1])}\n", text)


def _model(group: dict[str, ca.Function], prefix: str) -> list[Piece]:
    code = model_code.source(list(group.values()))
    assert code is not None, "they have been compiled"
    # CasADi's own prefixes give way to ours, and its blocks of defaults to plain definitions.
    code = re.sub(r"(?ms)^#if(def CASADI_CODEGEN_PREFIX|ndef CASADI_SYMBOL_EXPORT)\n.*?^#endif\n", "", code)
    code = re.sub(
        r"(?m)^#define (\w+ CASADI_PREFIX\(\w+\)|CASADI_SYMBOL_EXPORT static)\n|^#include <math.h>\n", "", code
    )
    code = re.sub(r"CASADI_PREFIX\((\w+)\)", r"casadi_\1", code).replace("CASADI_SYMBOL_EXPORT ", "")
    code = code.replace("__attribute__((noinline))", "OUT_OF_LINE")
    return _isolated(code, {piece.name for piece in ctext.pieces(code)} - {""}, prefix, quiet=True)


def _isolated(text: str, names: set[str], prefix: str, quiet: bool = False) -> list[Piece]:
    """The text with a prefix on its `names`, and with its macros taken back at the end."""
    text = ctext.renamed(text, {name: prefix + name for name in names})
    ending = "".join(f"#undef {name}\n" for name in dict.fromkeys(_MACRO.findall(text)))
    return ctext.pieces(f"{text}\n{ending}\n", quiet=quiet)


def _definitions(macros: dict[str, Any], user: str) -> str:
    used = sorted(macros.keys() & ctext.words(user))
    return "".join(f"#define {name} {ctext.number(macros[name])}\n" for name in used) + "\n"
