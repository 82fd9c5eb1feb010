"""What every block shares: guarded work and handlers, and an orderly end."""

import contextlib
import math
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import gnuradio.gr as gr
import pmt

from jtr.blocks.failure import fail
from jtr.blocks.messages import decode, encode
from jtr.errors import InputError

WORK_DONE = -1

_SYSTEM = pmt.intern("system")
_FEEDER_PATIENCE_S = 30.0
_MAX_BATCH = 1000

_started: "weakref.WeakSet[Adapter]" = weakref.WeakSet()


class Adapter(gr.basic_block):
    """A block whose subclass fills in `_begin`, `_work` and `_finish`, and may raise from any of them.

    GNU Radio tells a block's subscribers that it is done before it calls `stop`, and a message block ends at the
    first such word from anyone. Both lose the last messages of a run. So subscribers are attached only while
    something is published, which leaves the word to `stop`, and a block outlasts all the adapters that feed it.

    Attributes:
        malformed: how many messages were dropped as unusable.
    """

    def __init__(self, in_sig: Sequence[Any] = (), out_sig: Sequence[Any] = (), *, ports: Sequence[str] = ()) -> None:
        gr.basic_block.__init__(self, f"jtr_{type(self).__name__}", list(in_sig), list(out_sig))
        self.malformed = 0
        self._has_streams = bool(in_sig or out_sig)
        self._failed = False
        self._ended = threading.Event()
        self._inputs: list[tuple[Any, Callable[[], None]]] = []
        self._subscribers: dict[str, list[Any]] = {port: [] for port in ports}
        for port in ports:
            self.message_port_register_out(pmt.intern(port))
        self.set_msg_handler(_SYSTEM, self._on_system)
        self.set_tag_propagation_policy(gr.TPP_DONT)

    def _begin(self) -> None:
        """Take what the run needs. A flowgraph that is locked and unlocked finishes and begins again."""

    def _work(self, inputs: list[Any], outputs: list[Any]) -> int:
        raise NotImplementedError

    def _finish(self) -> None:
        """Publish what is still held."""

    def _release(self) -> None:
        """Give up files, threads and radios. Unlike `_finish`, this is called after a failure too."""

    def _subscribe(self, port: str, kinds: Sequence[type], handle: Callable[[list[Any]], None]) -> None:
        """Open an input port. `handle` gets all the usable messages that wait there, decoded, in one call."""
        key = pmt.intern(port)

        def receive(first: Any = None) -> None:
            batch = [] if first is None else [first]
            while len(batch) < _MAX_BATCH and (message := self.delete_head_nowait(key)) is not None:
                batch.append(message)
            with self._guard():
                if not self._failed and (values := list(self._decoded(batch, kinds))):
                    handle(values)

        receive.__name__ = f"_receive_{port}"  # GNU Radio looks a handler up by name
        setattr(self, receive.__name__, receive)
        self.message_port_register_in(key)
        self.set_msg_handler(key, receive)
        self._inputs.append((key, receive))

    def _drain(self) -> None:
        for key, receive in self._inputs:
            for _ in range(math.ceil(self.nmsgs(key) / _MAX_BATCH)):
                receive()

    def _decoded(self, messages: list[Any], kinds: Sequence[type]) -> Iterator[Any]:
        for message in messages:
            try:
                yield decode(message, kinds)
            except InputError as error:
                self._reject(str(error))

    def _reject(self, reason: str) -> None:
        self.malformed += 1
        if self.malformed <= 3 or math.log10(self.malformed).is_integer():
            self._warn(f"dropped a message ({self.malformed} so far): {reason}")

    def _warn(self, text: str) -> None:
        print(f"Warning: {self.alias()}: {text}", file=sys.stderr)

    def _publish(self, port: str, values: Iterable[Any]) -> None:
        """Send values as PDUs. They are not even encoded for a port that nobody has connected."""
        if not self._subscribers[port] or not (messages := [encode(value) for value in values]):
            return
        key = pmt.intern(port)
        for target in self._subscribers[port]:
            self.message_port_sub(key, target)
        for message in messages:
            self.message_port_pub(key, message)
        for target in self._subscribers[port]:
            self.message_port_unsub(key, target)

    def _end(self) -> None:
        """End a block that has no streams, from any thread."""
        self._post(_SYSTEM, pmt.cons(pmt.intern("done"), pmt.from_long(1)))

    def _backlog(self) -> int:
        """Return the most messages that wait at one port of any adapter downstream."""
        names = self._subscriber_names()
        followers = [block for block in list(_started) if block.alias() in names and not block._ended.is_set()]
        waiting = [block.nmsgs(key) for block in followers for key, _ in block._inputs]
        return max([0, *waiting, *(block._backlog() for block in followers if not block._has_streams)])

    def _feeders(self) -> list["Adapter"]:
        return [block for block in list(_started) if self.alias() in block._subscriber_names() and block is not self]

    def _subscriber_names(self) -> set[str]:
        return {str(pmt.car(target)) for targets in self._subscribers.values() for target in targets}

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._failed:
                self._failed = True
                fail(self, error)

    def _on_system(self, message: Any) -> None:
        with self._guard():
            if all(feeder._ended.is_set() for feeder in self._feeders()):
                self._drain()
                self.system_handler(message)

    def start(self) -> bool:
        for port in self._subscribers:
            key = pmt.intern(port)
            targets = self.message_subscribers(key)
            self._subscribers[port] = [pmt.nth(k, targets) for k in range(pmt.length(targets))]
            for target in self._subscribers[port]:
                self.message_port_unsub(key, target)
        self._ended.clear()
        _started.add(self)
        with self._guard():
            self._begin()
        return True

    def general_work(self, input_items: list[Any], output_items: list[Any]) -> int:
        with self._guard():
            if not self._failed:
                return self._work(input_items, output_items)
        return WORK_DONE

    def stop(self) -> bool:
        with self._guard():
            if not self._has_streams:  # Ctrl-C stops all blocks at once, so let those upstream flush first
                for feeder in self._feeders():
                    feeder._ended.wait(_FEEDER_PATIENCE_S)
                self._drain()
            if not self._failed:
                self._finish()
        with self._guard():
            self._release()
        for port, targets in self._subscribers.items():
            for target in targets:
                self.message_port_sub(pmt.intern(port), target)
        self._ended.set()
        self.notify_msg_neighbors()
        return True
