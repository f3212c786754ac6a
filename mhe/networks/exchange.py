"""Hand calls to the nodes and collect their replies, in this process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mhe.networks.node import Call, Node, Reply


@dataclass
class Line:
    """The calls to one node. It has served the first `served` of the `journal`, and the rest wait for it."""

    build: Callable[[], Node]
    journal: list[Call] = field(default_factory=list)
    served: int = 0
    connected: bool = True


class Exchange:
    def __init__(self, builds: Mapping[str, Callable[[], Node]]) -> None:
        self.lines = {name: Line(build) for name, build in builds.items()}
        self._nodes: dict[str, Node] = {}

    def round(self, calls: Mapping[str, Call], timeout: float, checkpoint: bool) -> dict[str, Reply]:
        """Give each named node its call, after any that it has missed. Silent nodes are absent from the result.

        With `checkpoint` the replies hold the nodes' states. `timeout` is for nodes in other processes.
        """
        for name, call in calls.items():
            self.lines[name].journal.append(call)
        return self._deliver([name for name in calls if self.lines[name].connected], checkpoint, timeout)

    def backlog(self, name: str) -> int:
        line = self.lines[name]
        return len(line.journal) - line.served

    def reset(self, name: str, call: Call) -> None:
        """Replace what a node has yet to serve by a call that sets its whole state."""
        self.lines[name].journal, self.lines[name].served = [call], 0

    def keep(self) -> Any:
        """What `give_back` needs to undo every round from now on."""
        return self._journals(), {name: node.keep() for name, node in self._nodes.items()}

    def give_back(self, kept: Any) -> None:
        journals, nodes = kept
        for name, journal in journals.items():
            self.lines[name].journal = journal
        for name, node in self._nodes.items():
            node.give_back(nodes[name])

    def workers(self) -> dict[str, str | None]:
        return dict.fromkeys(self.lines)

    def close(self) -> None:
        self._nodes.clear()

    def _journals(self) -> dict[str, list[Call]]:
        return {name: line.journal.copy() for name, line in self.lines.items()}

    def _deliver(self, names: list[str], checkpoint: bool, timeout: float) -> dict[str, Reply]:
        replies = {}
        for name in names:
            line = self.lines[name]
            if name not in self._nodes:
                self._nodes[name] = line.build()
            calls, line.journal = line.journal, []
            replies[name] = self._nodes[name].serve(calls, checkpoint)
        return replies
