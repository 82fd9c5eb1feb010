"""SigMF recordings: a radio that replays one, and a writer whose recordings replay exactly."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile

from jtr import __version__
from jtr.errors import InputError, JtrWarning
from jtr.log.file_kinds import RECORDING
from jtr.log.safe_files import OutputFile, check_writable
from jtr.radio.base import Block
from jtr.radio.sigmf_meta import FORMAT, Metadata, file_names, read_metadata

_BLOCK_SAMPLES = 1 << 16
_META_END = b"\n  ]\n}\n"


class RecordingRadio:
    """Replays a recording of any complex datatype, in constant memory, with its gaps and clock segments.

    Integer samples are scaled to ±1. `carrier_hz` is 0 if the recording does not state one.
    """

    def __init__(self, path: str | Path) -> None:
        self.metadata = read_metadata(path)
        if self.metadata.sample_rate_hz is None:
            raise InputError(f'{self.metadata.meta_path}: add the sample rate to "global", as core:sample_rate')
        self.sample_rate_hz: float = self.metadata.sample_rate_hz
        self.carrier_hz = self.metadata.carrier_hz or 0.0
        self.sample_count = sum(capture.count for capture in self.metadata.captures)
        self._blocks = _read_blocks(self.metadata)

    def receive(self) -> Block | None:
        return next(self._blocks, None)

    def transmit(self, burst: np.ndarray, at_sample: int) -> None:
        """Send nothing: whatever was sent is already in the recording."""

    def close(self) -> None:
        self._blocks = iter(())  # dropping the generator closes its file


def read_template(path: str | Path, sample_rate_hz: float, max_samples: int) -> np.ndarray:
    """Return all the samples of a short recording, which must be at that sample rate if it states one.

    They may be real, as a BPSK code's are.
    """
    metadata = read_metadata(path, allow_real=True)
    rate_hz, count = metadata.sample_rate_hz or sample_rate_hz, sum(capture.count for capture in metadata.captures)
    if not 0 < count <= max_samples:
        raise InputError(f"the template {path} has {count:,} samples; it must have some, and at most {max_samples:,}")
    # Rates that were measured differ a little, which is harmless while the template slips by under 0.1 sample.
    if abs(rate_hz / sample_rate_hz - 1) > min(0.1 / count, 1e-3):
        raise InputError(
            f"the template's sample rate is {rate_hz:.10g} Hz and the recording's is {sample_rate_hz:.10g} Hz; "
            "resample the template to the recording's rate"
        )
    return np.concatenate([block.samples for block in _read_blocks(metadata)])


def _read_blocks(metadata: Metadata) -> Iterator[Block]:
    if metadata.spare_bytes:
        message = f"{metadata.data_path} ends within a sample; it was cut short, or core:datatype is wrong"
        warnings.warn(message, JtrWarning, stacklevel=2)
    with metadata.data_path.open("rb") as file:
        for capture in metadata.captures:
            file.seek(capture.byte)
            for done in range(0, capture.count, _BLOCK_SAMPLES):
                count = min(_BLOCK_SAMPLES, capture.count - done)
                parts = np.empty((1 + metadata.is_complex) * count, metadata.component)
                if file.readinto(parts.view(np.uint8).data) != parts.nbytes:
                    raise InputError(f"{metadata.data_path} became shorter while it was being read")
                scaled = _scaled(parts)
                samples = scaled.view(np.complex64) if metadata.is_complex else scaled.astype(np.complex64)
                yield Block(samples, capture.start + done, capture.segment)


def _scaled(parts: np.ndarray) -> np.ndarray:
    if parts.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):  # the timestamper reports what is not a number
            return parts.astype(np.float32, copy=False)
    full_scale = 2.0 ** (8 * parts.itemsize - 1)
    if parts.dtype.kind == "u":  # centred before rounding to float32, which would drop a weak signal's bits
        parts = np.subtract(parts, full_scale, dtype=np.float64 if parts.itemsize == 4 else np.float32)
    return np.multiply(parts, np.float32(1 / full_scale), dtype=np.float32)


class RecordingWriter:
    """Writes blocks as cf32_le, with a new capture at each gap and each new clock segment.

    Both files are whole after every write, so a run that is killed leaves a recording that opens. `node_id`, `names`
    and `first_segment` are those of the recording node's receiver; they let a replay repeat its stamp log.
    """

    def __init__(
        self,
        path: str | Path,
        sample_rate_hz: float,
        carrier_hz: float | None,
        node: str | None = None,
        *,
        node_id: int | None = None,
        names: Mapping[int, str] | None = None,
        first_segment: int | None = None,
    ) -> None:
        if not (0 < sample_rate_hz < 1e15 and 0 <= (carrier_hz or 0) < 1e15):
            raise InputError(f"cannot record at a rate of {sample_rate_hz} Hz and a carrier of {carrier_hz} Hz")
        self.meta_path, data_path = file_names(path)
        for target in (self.meta_path, data_path):
            check_writable(target, kind=RECORDING)
        origin = {"node": node, "node_id": node_id, "names": names and dict(names), "first_segment": first_segment}
        self._tuning = {"core:frequency": float(carrier_hz)} if carrier_hz else {}
        self._data, self._meta = OutputFile(data_path, RECORDING), OutputFile(self.meta_path, RECORDING)
        self._meta.write(_meta_start(sample_rate_hz, origin) + _META_END)
        self._written = 0
        self._expected: tuple[int, int] | None = None

    def write(self, block: Block) -> None:
        if not len(block.samples):
            return
        if (block.start, block.segment) != self._expected:
            self._add_capture(block)
        self._data.write(np.ascontiguousarray(block.samples, "<c8").view(np.uint8).data)
        self._meta.publish()
        self._data.publish()
        self._written += len(block.samples)
        self._expected = (block.start + len(block.samples), block.segment)

    def close(self, *, failed: bool = False) -> None:
        self._meta.close(failed=failed)
        self._data.close(failed=failed)

    def __enter__(self) -> RecordingWriter:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self.close(failed=failure is not None)

    def _add_capture(self, block: Block) -> None:
        """Replace the metadata's closing brackets in one write, which costs the same however many gaps came before."""
        if block.start < 0 or block.segment < 0:
            raise InputError(f"SigMF cannot hold a negative count or segment ({block.start}, {block.segment})")
        place = {"core:sample_start": self._written, "core:global_index": int(block.start)}
        entry = json.dumps({**place, **self._tuning, "jtr:segment": int(block.segment)})
        self._meta.file.seek(-len(_META_END), 2)
        self._meta.write(f"{',' if self._written else ''}\n    {entry}".encode() + _META_END)


def _meta_start(sample_rate_hz: float, origin: dict[str, Any]) -> bytes:
    """Return the metadata up to its list of captures, which comes last so that it can grow."""
    info = {
        "core:datatype": "cf32_le",
        "core:sample_rate": float(sample_rate_hz),
        "core:recorder": f"gr-jtr {__version__}",
        "core:extensions": [{"name": "jtr", "version": f"{FORMAT}.0.0", "optional": True}],
        "jtr:format": FORMAT,
        **{f"jtr:{key}": value for key, value in origin.items() if value not in (None, {})},
    }
    document = {"global": SigMFFile(global_info=info).get_global_info(), "annotations": [], "captures": []}
    return json.dumps(document, indent=2, default=int).removesuffix("]\n}").encode()
