"""The samples of a SigMF recording, of any datatype. Integers are scaled to ±1."""

import warnings
from collections.abc import Iterator

import numpy as np

from jtr.errors import InputError, JtrWarning
from jtr.log.sigmf.metadata import Capture, Metadata, read_metadata
from jtr.log.text import Source, source_name

_BLOCK_SAMPLES = 1 << 16


def read_template(path: Source, sample_rate_hz: float, max_samples: int) -> np.ndarray:
    """Return all the samples of a short recording, which must be at that sample rate if it states one.

    They may be real, as a BPSK code's are.
    """
    metadata = read_metadata(path, allow_real=True)
    rate_hz, count = metadata.sample_rate_hz or sample_rate_hz, sum(capture.count for capture in metadata.captures)
    if not 0 < count <= max_samples:
        raise InputError(
            f"the template {source_name(path)} has {count:,} samples; it must have some, and at most {max_samples:,}"
        )
    # Rates that were measured differ a little, which is harmless while the template slips by under 0.1 sample.
    if abs(rate_hz / sample_rate_hz - 1) > min(0.1 / count, 1e-3):
        raise InputError(
            f"the template's sample rate is {rate_hz:.10g} Hz and the recording's is {sample_rate_hz:.10g} Hz; "
            "resample the template to the recording's rate"
        )
    return np.concatenate([samples for samples, _, _ in read_samples(metadata)])


def read_samples(metadata: Metadata) -> Iterator[tuple[np.ndarray, int, Capture]]:
    """Yield complex64 samples in pieces, each with the receive counter at its first and its capture."""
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
                yield samples, capture.start + done, capture


def _scaled(parts: np.ndarray) -> np.ndarray:
    if parts.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):  # the timestamper reports what is not a number
            return parts.astype(np.float32, copy=False)
    full_scale = 2.0 ** (8 * parts.itemsize - 1)
    if parts.dtype.kind == "u":  # centred before rounding to float32, which would drop a weak signal's bits
        parts = np.subtract(parts, full_scale, dtype=np.float64 if parts.itemsize == 4 else np.float32)
    return np.multiply(parts, np.float32(1 / full_scale), dtype=np.float32)
