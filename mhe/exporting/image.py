"""The memory of a live estimator as C: its structures, every array that they point to, and the code that links them.

Nothing here knows a member by name. The types come from structures.h, and the sizes and values from the arrays.
"""

import ctypes
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from mhe._engine.structures import HEADER
from mhe.exporting.ctext import listed, number

_TYPES = {np.dtype(np.intp): "Count", np.dtype(np.intc): "int", np.dtype(float): "double"}
# No member of a structure is wider, or needs a wider alignment, on any processor.
_WIDEST = 8
# A block with more first values than this has them in a table, and not in statements.
_FEW = 3


@dataclass(frozen=True)
class Constant:
    """A root that C only reads."""

    array: Any


@dataclass
class _Block:
    """The part of one allocation that is pointed to. It goes into the state if any pointer may write to it."""

    name: str
    owner: Any
    start: int
    end: int
    written: bool = False

    def values(self) -> Any:
        flat = self.owner.reshape(-1, order="A")
        return flat[(self.start - flat.ctypes.data) // flat.itemsize : (self.end - flat.ctypes.data) // flat.itemsize]


class Image:
    """`Memory` has a member for each of `roots`: structures, arrays (which become pointers) and numbers.

    `changes` replace members by their path, as in "engine.clock". `contents` pairs live arrays with those to take their
    place, which may have another length. `function(pointer, path)` gives the C name of a function.
    """

    def __init__(
        self,
        roots: Mapping[str, Any],
        changes: Mapping[str, Any],
        contents: list[tuple[Any, Any]],
        function: Callable[[Any, str], str],
    ) -> None:
        self._changes, self._function, self._read_only = dict(changes), function, _read_only_members()
        self._contents = {id(_owner(live)): (live.ctypes.data, new.ravel()) for live, new in contents}
        self._members: list[str] = []
        self._values: list[str] = []
        self._pointers: list[str] = []
        self._arrays: list[tuple[str, Any]] = []
        self._blocks: dict[int, _Block] = {}
        self._fields = len(roots)
        structures = {name: root for name, root in roots.items() if isinstance(root, ctypes.Structure)}
        self._names = {ctypes.addressof(root): name for name, root in structures.items()}
        for name, root in roots.items():
            self._add_root(name, root)
        if self._changes:
            raise KeyError(f"no such members: {sorted(self._changes)}")

    @property
    def size(self) -> int:
        """Bytes that hold `Memory` on any processor."""
        lengths = (len(self._first_values(block)) for block in self._blocks.values() if block.written)
        return _WIDEST * (self._fields + sum(lengths) + 2)

    def source(self) -> str:
        """The type `Memory`, with `set_values`, which fills one that is all zero, and `set_pointers`."""
        members, tables, values = [*self._members, "unsigned long stamp;", "double nothing[1];"], [], [*self._values]
        for block in self._blocks.values():
            first, kind, name = self._first_values(block), _TYPES[block.owner.dtype], block.name
            if not block.written:
                tables.append(_table(kind, name, first))
                continue
            members.append(f"{kind} {name}[{len(first)}];")
            if len(places := np.flatnonzero(first)) <= _FEW:
                values += [f"m->{name}[{i}] = {number(first[i])};" for i in places]
            else:
                tables += [_table(kind, f"{name}_first", first[places]), _table("long", f"{name}_at", places)]
                values.append(f"RANGE(i, 0, {len(places)}) m->{name}[{name}_at[i]] = {name}_first[i];")
        pointers = self._pointers + [f"m->{path} = {self._address(array)};" for path, array in self._arrays]
        parts = [
            "\n".join(tables),
            _braced("typedef struct Memory", members) + " Memory;",
            _braced("static void set_values(Memory *m)", values),
            _braced("static void set_pointers(Memory *m)", pointers),
        ]
        return "\n\n".join(parts) + "\n"

    def _add_root(self, name: str, root: Any) -> None:
        if isinstance(root, ctypes.Structure):
            self._members.append(f"{type(root).__name__} {name};")
            self._add_structure(name, root, getattr(root, "pointed_to", {}))
        elif isinstance(root, Constant | np.ndarray):
            array = root.array if isinstance(root, Constant) else root
            self._members.append(f"{'const ' * (array is not root)}{_TYPES[array.dtype]} *{name};")
            self._add_array(name, array, written=array is root)
        else:
            self._members.append(f"{'double' if isinstance(root, float) else 'Count'} {name};")
            self._add_number(name, root)

    def _add_structure(self, path: str, structure: Any, targets: Mapping[str, Any]) -> None:
        """`targets` are the objects behind its pointers, and the originals of the structures inside it."""
        for member, kind in structure._fields_:
            place, value, target = f"{path}.{member}", getattr(structure, member), targets.get(member)
            if place in self._changes:
                value = target = self._changes.pop(place)
            if issubclass(kind, ctypes.Structure):
                self._add_structure(place, value, getattr(target, "pointed_to", {}))
                continue
            self._fields += 1
            if kind is not ctypes.c_void_p:
                self._add_number(place, value)
            elif isinstance(target, np.ndarray):
                self._add_array(place, target, written=(type(structure).__name__, member) not in self._read_only)
            elif isinstance(target, ctypes.Structure):
                self._pointers.append(f"m->{place} = &m->{self._named(place, target)};")
            elif value is not None:
                self._pointers.append(f"m->{place} = {self._function(target, place)};")

    def _named(self, path: str, structure: Any) -> str:
        address = ctypes.addressof(structure)
        if address not in self._names:
            self._names[address] = _flat(path)
            self._add_root(_flat(path), structure)
        return self._names[address]

    def _add_number(self, path: str, value: Any) -> None:
        if value:
            self._values.append(f"m->{path} = {number(value)};")

    def _add_array(self, path: str, array: Any, written: bool) -> None:
        self._arrays.append((path, array))
        if array.size:
            (start, end), owner = byte_bounds(array), _owner(array)
            block = self._blocks.setdefault(id(owner), _Block(f"{_flat(path)}_", owner, start, end))
            block.start, block.end, block.written = (
                min(block.start, start),
                max(block.end, end),
                block.written or written,
            )

    def _first_values(self, block: _Block) -> Any:
        if id(block.owner) not in self._contents:
            return block.values()
        block.start, values = self._contents[id(block.owner)]
        return values

    def _address(self, array: Any) -> str:
        """An empty array still gets a real address, since C may step along its rows, and `memcpy` forbids null."""
        block = self._blocks.get(id(_owner(array)))
        if block is None or not (block.start <= array.ctypes.data <= block.end):
            return "(void *)m->nothing"
        offset = (array.ctypes.data - block.start) // array.itemsize
        pointer = f"{'m->' * block.written}{block.name}{f' + {offset}' * bool(offset)}"
        return pointer if array.size or block.written else "(void *)m->nothing"


def _read_only_members() -> set[tuple[str, str]]:
    def members() -> Iterator[tuple[str, str]]:
        text = re.sub(r"/\*.*?\*/", "", HEADER.read_text(encoding="utf-8"), flags=re.DOTALL)
        for name, body in re.findall(r"typedef struct (\w+) \{(.*?)\}", text, re.DOTALL):
            for line in re.findall(r"const \w+ ([^;]+);", body):
                yield from ((name, member) for member in re.findall(r"\w+", line))

    return set(members())


def _owner(array: Any) -> Any:
    """The array whose memory this one is a view of."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _flat(path: str) -> str:
    return path.replace(".", "_")


def _table(kind: str, name: str, values: Any) -> str:
    return f"static const {kind} {name}[{len(values)}] = {listed(map(number, values.tolist()))};"


def _braced(head: str, lines: list[str]) -> str:
    return "\n    ".join([f"{head} {{", *lines]) + "\n}"
