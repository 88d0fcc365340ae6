"""When to publish a step, and how long to wait for the node's answer."""

import collections
import statistics
import time
from typing import Any, Protocol

_ANSWER_WAIT = 1.0  # s for an answer that is due
_QUIET = 0.25  # s without a command, after which the node has answered all that it was sent
_BACKLOG_WAIT = 2.0  # s: a node that is not quiet by then has a timer on the wall clock
_LEAST_WAIT = 0.002  # s for the node to read a step that it is not expected to answer
_LEARNING_WAIT = 0.1  # s at every step, until it is known how long the node takes
_LEARNING_ANSWERS = 2
_REMEMBERED = 32  # answers
_MOST_BEHIND = 0.1  # s of real time that are caught up; a longer pause is let go


class Node(Protocol):
    """What pacing needs of a connection."""

    def send(self, message: dict[str, Any]) -> None:
        """Publish a step."""

    def receive(self, timeout: float) -> int:
        """Wait up to `timeout` seconds for commands, and return how many came."""


class RealTime:
    """Publishes a step each period of the wall clock, whether or not the node keeps up."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._due = 0.0  # of the next step, on the monotonic clock

    def publish(self, step: dict[str, Any], period: float) -> None:
        """Publish `step` at once. `period` is not used, as the stamp is the wall clock's."""
        self._node.send({**step, "stamp": time.time_ns()})

    def exchange(self, step: dict[str, Any], period: float) -> bool:
        """Publish `step`, which lasts `period` seconds, and return whether a command came."""
        if time.monotonic() > self._due + _MOST_BEHIND:
            self._due = time.monotonic()
        time.sleep(max(self._due - time.monotonic(), 0.0))
        self._due += period
        earlier = self._node.receive(0.0)
        self.publish(step, period)
        return earlier + self._node.receive(self._due - time.monotonic()) > 0


class InStep:
    """Advances /clock only when the node has answered, or is not expected to.

    Nodes do not say which step a command answers. Most answer each scan; some answer the odometry
    too, and some have a timer that fires every few steps. So this counts the answers to one step
    before the start, and keeps track of the steps between answers.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._clock = 0  # ns
        self._answers_per_step = 1
        self._gaps = collections.deque([1], _REMEMBERED)  # steps from one answer to the next
        self._latencies = collections.deque([_LEAST_WAIT], _REMEMBERED)  # s
        self._gap = 0  # steps since the last answer

    def publish(self, step: dict[str, Any], period: float) -> None:
        """Advance the clock by `period` seconds, and publish `step`."""
        self._clock += round(period * 1e9)
        self._node.send({**step, "stamp": self._clock})

    def calibrate(self, step: dict[str, Any], period: float) -> bool:
        """Count the answers to `step`. Return False if the node does not wait for us at all."""
        if self._read_until_quiet(_QUIET) is None:
            return False
        self.publish(step, period)
        began = time.monotonic()
        if not (count := self._node.receive(_ANSWER_WAIT)):
            self._gap = 1
            return True
        # Long enough for the next tick of a slow timer, if that is what answered.
        more = self._read_until_quiet(1.5 * (_QUIET + time.monotonic() - began))
        if more is None:
            return False
        self._answers_per_step = count + more
        return True

    def exchange(self, step: dict[str, Any], period: float) -> bool:
        """Publish `step`, which lasts `period` seconds, and return whether a command came."""
        self._gap += 1
        overdue = self._gap - max(self._gaps)  # steps
        usual_wait = max(2 * statistics.median(self._latencies), _LEAST_WAIT)
        # A node that has stopped answering gets less and less time, but never less than real time.
        wait = usual_wait if overdue < 0 else max(_ANSWER_WAIT / (1 + overdue) ** 2, period)
        if len(self._latencies) <= _LEARNING_ANSWERS:
            wait = max(wait, _LEARNING_WAIT)
        earlier = self._node.receive(0.0)
        self.publish(step, period)
        began = time.monotonic()
        count = self._node.receive(wait)
        if not count:
            return earlier > 0
        self._latencies.append(time.monotonic() - began)
        while count < self._answers_per_step:
            if not (more := self._node.receive(_ANSWER_WAIT)):
                self._answers_per_step = count
            count += more
        if overdue > 0:  # or it would stay behind by the steps that it has yet to read
            self._read_until_quiet(max(usual_wait, period))
        self._gaps.append(self._gap)
        self._gap = 0
        return True

    def _read_until_quiet(self, quiet: float) -> int | None:
        """The number of commands before a pause of `quiet` seconds, or None if none comes."""
        deadline = time.monotonic() + _BACKLOG_WAIT
        total = 0
        while count := self._node.receive(quiet):
            total += count
            if time.monotonic() > deadline:
                return None
        return total
