"""The blocks that send and collect stamps in the protocol of `jtr node` and `jtr fuse`."""

import threading
import time
from contextlib import closing
from pathlib import Path

from jtr.blocks.base import Adapter
from jtr.errors import InputError
from jtr.log.stamp import Stamp
from jtr.net.collector import Collector
from jtr.net.transport import StampPublisher, Subscriber
from jtr.net.wall_time import with_wall_time

_TURN_S = 0.02


def _folder(keys: str | Path | None) -> Path | None:
    if keys and not isinstance(keys, (str, Path)):
        raise InputError(f"keys must be the path of a folder from `jtr fuse --make-keys`, not {type(keys).__name__}")
    return Path(keys) if keys else None


class stamp_publisher(Adapter):
    """Sends stamps to `jtr fuse` or to a `stamp_subscriber`, as `jtr node --publish` does.

    In: `stamps`, those that this flowgraph's nodes took themselves.

    Args:
        address: Where the other end listens: PORT, HOST:PORT or ipc://PATH. If it is empty, nothing is sent.
        keys: A folder with `fusion.key` and `node.key_secret`, from `jtr fuse --make-keys`.
    """

    def __init__(self, *, address: str = "127.0.0.1:5570", keys: str | Path | None = None) -> None:
        super().__init__()
        self._address, self._keys = str(address), _folder(keys)
        if keys and not self._address:
            raise InputError("keys secure the numbered messages; give their address too, as with --publish")
        self._publisher: StampPublisher | None = None
        self._begin()  # now, to be connected by the first stamp
        self._subscribe("stamps", [Stamp], self._on_stamps)

    def _begin(self) -> None:
        if self._address and not self._publisher:
            self._publisher = StampPublisher(self._address, None, self._keys)

    def _on_stamps(self, stamps: list[Stamp]) -> None:
        if self._publisher:
            self._publisher.send(stamps)

    def _release(self) -> None:
        if self._publisher:
            self._publisher.close()
        self._publisher = None


class stamp_subscriber(Adapter):
    """Collects stamps from `jtr node`, from a `stamp_publisher` or from a stock ZeroMQ PUB Message Sink.

    Out: `stamps`. It checks and limits what comes as `jtr fuse` does, and never ends by itself.

    Args:
        address: Where to listen: PORT, HOST:PORT or ipc://PATH.
        keys: The folder of `jtr fuse --make-keys`. Only nodes with its keys are then admitted.
    """

    def __init__(self, *, address: str = "127.0.0.1:5570", keys: str | Path | None = None) -> None:
        super().__init__(ports=["stamps"])
        self._keys = _folder(keys)
        # Only a trial: the thread that checks keys could keep a program that never starts this block from ending.
        with closing(Subscriber(str(address), self._keys)) as trial:
            self._address = trial.address
        self._collector = Collector()
        self._stopping = threading.Event()

    def _begin(self) -> None:
        self._stopping.clear()
        self._thread = threading.Thread(target=self._collect, daemon=True)
        self._thread.start()

    def _release(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _collect(self) -> None:
        with self._guard(), closing(Subscriber(self._address, self._keys)) as subscriber:
            while not self._stopping.is_set():
                frames, now_s = subscriber.receive(_TURN_S), time.monotonic()
                stamps = [stamp for frame in frames for stamp in self._collector.push(frame, now_s)]
                self._publish("stamps", with_wall_time(stamps, time.time()))
                self.malformed = self._collector.dropped["malformed"]
