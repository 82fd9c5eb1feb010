"""The text protocol of iiod 0.x, for one client connection. libiio opens one for control and one for each buffer."""

import contextlib
import errno
import socketserver

from jtr.sim.emulator.attributes import refusal
from jtr.sim.emulator.pluto import EmulatedPluto

_MAX_LINE_BYTES = 1024
_MAX_DATA_BYTES = 64 << 20


class IiodServer(socketserver.ThreadingTCPServer):
    """Serves one emulated Pluto on a port of 127.0.0.1."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, pluto: EmulatedPluto, port: int) -> None:
        self.pluto = pluto
        super().__init__(("127.0.0.1", port), _Connection)


class _Connection(socketserver.StreamRequestHandler):
    server: IiodServer
    disable_nagle_algorithm = True

    def handle(self) -> None:
        self._pluto = self.server.pluto
        self._opened: dict[str, str] = {}  # device -> channel mask
        self._boot = self._pluto.boots
        try:
            with contextlib.suppress(ConnectionError):
                self._serve()
        finally:
            for device in self._opened if self._boot == self._pluto.boots else ():
                self._pluto.hang_up(device)

    def _serve(self) -> None:
        while line := self.rfile.readline(_MAX_LINE_BYTES):
            words = line.decode("ascii", "replace").split()
            if words == ["EXIT"] or self._boot != self._pluto.boots:
                return
            if not words or self._pluto.silent:
                continue
            try:
                reply = self._answer(words)
            except ConnectionError:
                raise
            except OSError as error:
                reply = -(error.errno or errno.EIO)
            except ValueError:
                reply = -errno.EINVAL
            self.wfile.write(b"%d\n" % reply if isinstance(reply, int) else reply)

    def _answer(self, words: list[str]) -> int | bytes:
        match words:
            case ["VERSION"]:
                return b"0.24.jtr-emu\n"
            case ["PRINT"]:
                return _counted(self._pluto.description)
            case ["TIMEOUT", _]:
                return 0
            case ["READ", device, *place, name]:
                return _counted(self._pluto.read_attribute(device, " ".join(place), name).encode() + b"\0")
            case ["WRITE", device, *place, name, size]:
                text = self._take(size).rstrip(b"\0").decode("ascii").strip()
                self._pluto.write_attribute(device, " ".join(place), name, text)
                return int(size)
            case ["SET", device, "BUFFERS_COUNT", count]:
                self._pluto.set_kernel_buffers(device, int(count))
                return 0
            case ["OPEN", device, samples, mask, *cyclic] if int(mask, 16) == 0b11:  # I and Q together
                self._pluto.open(device, int(samples), cyclic=cyclic == ["CYCLIC"])
                self._opened[device] = mask
                return 0
            case ["READBUF" | "WRITEBUF" | "CLOSE", device, *_] if device not in self._opened:
                raise refusal(errno.EBADF)
            case ["READBUF", device, size]:
                data = self._pluto.read_block(device, int(size))
                return b"%d\n%s\n%s" % (len(data), self._opened[device].encode(), data)
            case ["WRITEBUF", device, size]:
                self.wfile.write(b"0\n")
                self._pluto.write_block(device, self._take(size))
                return int(size)
            case ["CLOSE", device]:
                del self._opened[device]
                self._pluto.close(device)
                return 0
        raise refusal(errno.EINVAL)

    def _take(self, size: str) -> bytes:
        if not 0 <= int(size) <= _MAX_DATA_BYTES:
            raise ConnectionAbortedError  # there is no telling where the next command begins
        data = self.rfile.read(int(size))
        if len(data) < int(size):
            raise ConnectionResetError
        return data


def _counted(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
