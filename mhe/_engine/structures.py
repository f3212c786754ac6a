"""The Python side of structures.h, built from that file."""

import ctypes
import re
from pathlib import Path
from typing import Any

import numpy as np

HEADER = Path(__file__).with_name("structures.h")
_PLAIN: dict[str, Any] = {"Count": ctypes.c_ssize_t, "double": ctypes.c_double}


def _read() -> dict[str, Any]:
    text = re.sub(r"/\*.*?\*/", "", HEADER.read_text(encoding="utf-8"), flags=re.DOTALL)
    kinds = _PLAIN | dict.fromkeys(re.findall(r"typedef \w+ \(\*(\w+)\)", text), ctypes.c_void_p)
    found: dict[str, Any] = {}
    for name, body in re.findall(r"typedef struct (\w+) \{(.*?)\}", text, re.DOTALL):
        fields = []
        for kind, members in re.findall(r"(?:const )?(\w+) ([^;]+);", body):
            for pointer, member in re.findall(r"(\*?)(\w+)", members):
                fields.append((member, ctypes.c_void_p if pointer else kinds[kind]))
        kinds[name] = found[name] = type(name, (ctypes.Structure,), {"_fields_": fields})
    return found


STRUCTURES = _read()


def blank(name: str) -> Any:
    """A structure of zeros and null pointers."""
    structure = STRUCTURES[name]()
    structure.pointed_to = {}
    return structure


def assign(structure: Any, /, **members: Any) -> None:
    """Set members. The structure keeps alive the arrays, structures and functions that it points to."""
    kinds = dict(structure._fields_)
    for key, value in members.items():
        setattr(structure, key, _address(value) if kinds[key] is ctypes.c_void_p else value)
    structure.pointed_to |= members


def build(name: str, /, **members: Any) -> Any:
    """A structure with every member given."""
    structure = blank(name)
    if wrong := dict(structure._fields_).keys() ^ members.keys():
        raise TypeError(f"{name}: missing or unknown members {sorted(wrong)}")
    assign(structure, **members)
    return structure


def rows(array: Any) -> Any:
    """`Rows` over an array of floats whose first axis may be strided, or over None."""
    return build("Rows", data=array, stride=0 if array is None else array.strides[0] // array.itemsize)


def layout_source() -> str:
    """A C function that reports the size of each structure, and the offset of each member."""
    entries = []
    for name, kind in STRUCTURES.items():
        entries += [f"sizeof({name})", *(f"offsetof({name}, {member})" for member, _ in kind._fields_)]
    return f"const size_t *layout(void) {{ static const size_t all[] = {{{', '.join(entries)}}}; return all; }}\n"


def check_layout(library: ctypes.CDLL) -> None:
    """Raise unless the compiler laid the structures out as ctypes did: a mismatch would corrupt memory."""
    library.layout.restype = ctypes.POINTER(ctypes.c_size_t)
    theirs, position = library.layout(), 0
    for name, kind in STRUCTURES.items():
        ours = [ctypes.sizeof(kind), *(getattr(kind, member).offset for member, _ in kind._fields_)]
        if theirs[position : position + len(ours)] != ours:
            raise OSError(f"the compiler lays out the structure {name} otherwise than Python does")
        position += len(ours)


def aligned(count: int) -> Any:
    """Zeros that start on a cache line, so that rounding in vector code never depends on where they lie."""
    memory = np.zeros(count + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:count]


def _address(value: Any) -> int | None:
    if isinstance(value, np.ndarray):
        return int(value.ctypes.data)
    if isinstance(value, ctypes.Structure):
        return ctypes.addressof(value)
    return value if value is None or isinstance(value, int) else ctypes.cast(value, ctypes.c_void_p).value
