"""The header, and the names in it."""

import re
import textwrap
from typing import Any

from mhe._base import trust
from mhe._base.errors import InputError
from mhe._recursions import recursion
from mhe.exporting import ctext
from mhe.exporting.sources import template
from mhe.solvers.reasons import Reason

# The engine's reasons keep their numbers.
NOTES = {reason.name: reason.value or "ok" for reason in Reason} | {
    "STATE_HELD": recursion.HELD,
    "COVARIANCE_RESET": recursion.LOST,
    "BAD_READING": "y is null, or a reading is infinite; a missing one is NaN",
    "BAD_INPUT": "u is null, or an input is not finite",
    "READ_TWICE": "this sample has had a reading from that sensor, or one with another input or angle; predict first",
    "NOT_INITIALISED": "the state has not been initialised by this export",
}
DOUBTS = {doubt.name: trust.explain(doubt, "a sensor") or "ok" for doubt in trust.Doubt}

# NAME.h would hide a header of the C library, or is a device on Windows.
_TAKEN = re.compile(
    r"(?i)alloca|assert|complex|c?type|endian|errno|features|fenv|float|inttypes|iso646|limits|locale|malloc|math"
    r"|newlib|pthread|reent|sched|setjmp|signal|std[a-z]+|strings?|tgmath|threads|time|uchar|unistd|wchar|wctype"
    r"|aux|con|nul|prn|(com|lpt)\d"
)


def check_name(name: Any) -> str:
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name) and len(name) <= 40):
        raise InputError(
            f"name: expected up to 40 ASCII letters, digits and single underscores, as in tank_2; got {name!r:.80}"
        )
    if _TAKEN.fullmatch(name) or name.endswith(("_example", "_selftest")):
        raise InputError(f"name: the file {name}.h or {name}.c would clash with another; try {name}_estimator")
    return name


def name_from(text: str) -> str:
    """A name that `check_name` accepts, as near to `text` as can be."""
    word = ctext.identifiers([text])[0][:28].rstrip("_")
    for name in (word, f"estimator_{word}", f"{word}_estimator"):
        try:
            return check_name(name)
        except InputError:
            continue
    return "estimator"


def header(estimator: Any, mark: str, paragraphs: list[str], size: int) -> str:
    system, model = estimator.system, estimator.model
    groups = {"X": system.names, "Y": model.outputs, "U": model.inputs, "Z": model.algebraics}
    places = [_enum(f"EXPORTED_N{kind.strip('X')} = {len(names)}" for kind, names in groups.items())]
    for kind, names in groups.items():
        places += [_enum(f"EXPORTED_{kind}_{word}" for word in ctext.identifiers(names))] if names else []
    summary = "\n *\n".join(
        textwrap.fill(text, 120, initial_indent=" * ", subsequent_indent=" * ") for text in paragraphs
    )
    return template(
        "header.h", mark=mark, summary=summary, period=ctext.number(float(system.dt)), places="\n".join(places),
        notes=_codes("NOTE", NOTES), doubts=_codes("DOUBT", DOUBTS), size=size,
        interpolates=int(bool(system.drive.interpolated)),
    )  # fmt: skip


def state_size(system: Any, memory: int) -> int:
    """The bytes of NAME_state: eight ints, the flags and z, and then the memory."""
    return int(8 * -(-(8 + system.n + system.ny) // 2) + 8 * (system.nz + 1) + memory)


def texts() -> str:
    """Each set of sentences as one array, since a table of pointers would need writable memory to be relocated."""
    return "".join(
        f"static const char {name}_texts[] =\n" + "\n".join(f'    "{text}\\0"' for text in group.values()) + ";\n"
        for name, group in (("note", NOTES), ("doubt", DOUBTS))
    )


def named(files: dict[str, str], name: str) -> dict[str, str]:
    """The files with `name` in place of the word "exported". An internal name that it would clash with gives way."""

    def final(word: str) -> str:
        return re.sub(r"^(exported|EXPORTED)(?=_)", lambda match: name if match[1].islower() else name.upper(), word)

    public = {word: final(word) for word in ctext.words(files["exported.h"]) if word.lower().startswith("exported_")}
    changes = {word: f"{word}_inside" for word in public.values()} | public
    return {
        file.replace("exported", name): ctext.renamed(text, changes).replace(
            '#include "exported.h"', f'#include "{name}.h"'
        )
        for file, text in files.items()
    }


def _enum(items: Any) -> str:
    return "enum { " + "\n       ".join(textwrap.wrap(", ".join(items), 110, break_long_words=False)) + " };"


def _codes(kind: str, texts: dict[str, str]) -> str:
    names = ["NONE", *list(texts)[1:]]
    lines = [f"    EXPORTED_{kind}_{name}, /* {text} */" for name, text in zip(names, texts.values(), strict=True)]
    return "enum {\n" + "\n".join(lines) + "\n};"
