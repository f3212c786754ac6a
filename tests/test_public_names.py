"""Every public name of a release still exists, and can be called as it was. The list is in tests/formats/."""

import inspect
import re
from importlib import import_module

from formats.cases import RELEASE

LINES = (RELEASE / "names.txt").read_text().splitlines()


def complaint(line):
    """What is wrong with a line such as "mhe:MHE.update(y, u=, t=)", where "=" marks an optional argument."""
    module, name, member, listed = re.fullmatch(r"([\w.]+):(\w+)(?:\.(\w+))?(?:\((.*)\))?", line).groups()
    thing = getattr(import_module(module), name, None)
    if listed is None and any(member in inspect.get_annotations(base) for base in getattr(thing, "__mro__", ())):
        return None
    if thing is None or (member and not hasattr(thing, member)):
        return "is gone"
    if listed is None:
        return None
    thing = getattr(thing, member) if member else thing
    function = thing.__init__ if inspect.isclass(thing) and inspect.isfunction(thing.__init__) else thing
    now = {key: p for key, p in inspect.signature(function).parameters.items() if key != "self"}
    then = {key: bool(optional) for key, optional in re.findall(r"(\w+)(=?)", listed)}
    by_position = re.findall(r"\w+", listed.partition("*")[0])
    if gone := then.keys() - now.keys():
        return f"has lost {sorted(gone)}"
    if [key for key, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(by_position)] != by_position:
        return "takes its arguments in another order"
    required = [key for key, p in now.items() if p.default is p.empty and "VAR" not in p.kind.name]
    if added := [key for key in required if then.get(key, True)]:
        return f"now requires {added}"
    return None


def test_the_released_names_and_arguments_remain():
    assert len(LINES) > 250
    assert {line: wrong for line in LINES if (wrong := complaint(line))} == {}


def test_a_breaking_change_would_be_noticed():
    changes = {
        "mhe:Kalman": "is gone",
        "mhe:MHE.foretell(steps)": "is gone",
        "mhe:MHE(model, *, x0, P0, Q, R, length=)": "has lost ['length']",
        "mhe:MHE.update(y, t=, u=)": "takes its arguments in another order",
        "mhe:MHE(model, *, x0=, P0, Q)": "now requires ['x0', 'R']",
    }
    assert {line: complaint(line) for line in changes} == changes
