"""The timestamper's search beside GNU Radio's C++ correlator, on the same samples, and how it scales."""

import contextlib
import io
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.figure import Figure, cpu_seconds
from jtr.cli.detect import command as detect
from jtr.phy.timestamper import Timestamper
from jtr.radio.base import Block
from jtr.radio.recording import RecordingWriter

RATE_HZ = 2e6
TEMPLATE_SAMPLES = 1024
STREAM_SAMPLES = 1 << 22
BLOCK_SAMPLES = 1 << 16
BUSY_SPACING = 100_000  # twenty a second
ROUNDS = 15
_SLOT = 4096


def run() -> list[Figure]:
    rng = np.random.default_rng(0)
    # White to the band's edge: the template that costs the search most, in time and between samples.
    template = np.exp(0.5j * np.pi * rng.integers(4, size=TEMPLATE_SAMPLES)).astype(np.complex64)
    stream = _noise(rng, STREAM_SAMPLES)
    busy, _ = _with_templates(rng, stream, template, BUSY_SPACING)
    return [*_speed(stream, busy, template), *_sensitivity(rng, template), *_scaling(busy, template)]


def _noise(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.standard_normal(2 * count, np.float32).view(np.complex64) * np.float32(0.5**0.5)


def _with_templates(
    rng: np.random.Generator, noise: np.ndarray, template: np.ndarray, spacing: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the noise with a template at -10 dB a sample about every `spacing` samples, and where they start."""
    stream, slots = noise.copy(), np.arange(0, len(noise) - _SLOT + 1, spacing)
    delays = rng.uniform(500, 2500, len(slots))
    spectra = np.fft.fft(template, _SLOT) * np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(_SLOT)))
    stream[slots[:, None] + np.arange(_SLOT)] += np.fft.ifft(spectra) * 10 ** (-10 / 20)
    return stream, slots + delays


def _search(stream: np.ndarray, template: np.ndarray | None) -> list[float]:
    timestamper = Timestamper(RATE_HZ, 2.4e9, template=template)
    blocks = np.split(stream, range(BLOCK_SAMPLES, len(stream), BLOCK_SAMPLES))
    arrivals = [arrival for block in blocks for arrival in timestamper.push(block)] + timestamper.flush()
    return [arrival.index + arrival.fraction for arrival in arrivals]


def _speed(stream: np.ndarray, busy: np.ndarray, template: np.ndarray) -> list[Figure]:
    from gnuradio import blocks, digital, gr

    source = blocks.vector_source_c(stream)

    def gnuradio_seconds(*middle: object) -> float:
        source.rewind()
        graph, sink = gr.top_block(), blocks.null_sink(gr.sizeof_gr_complex)
        graph.connect(source, *middle, sink)
        seconds = cpu_seconds(graph.run, 1)
        graph.disconnect_all()
        return seconds

    # In turns, so that a busy machine slows all alike. The correlator is not charged for its source and sink.
    rounds = [
        (
            gnuradio_seconds(digital.corr_est_cc(template.tolist(), 1, 0, 0.9, digital.THRESHOLD_ABSOLUTE)),
            gnuradio_seconds(),
            cpu_seconds(lambda: _search(stream, None), 1),
            cpu_seconds(lambda: _search(stream, template), 1),
            cpu_seconds(lambda: _search(busy, template), 1),
        )
        for _ in range(ROUNDS)
    ]
    whole, plumbing, *ours = np.median(rounds, axis=0)
    peer, millions = whole - plumbing, len(stream) / 1e6
    # The last has no target, since the peer times nothing between samples.
    searches = {"the burst": 1.5, f"a {TEMPLATE_SAMPLES}-sample template": 1.5, "it, and timing 20 a second": None}
    return [
        Figure(
            f"search for {what}, against corr_est_cc",
            peer / seconds,
            "x",
            at_least=target,
            detail=f"{millions / seconds:.0f} against {millions / peer:.0f} MS a CPU second",
        )
        for (what, target), seconds in zip(searches.items(), ours, strict=True)
    ]


def _sensitivity(rng: np.random.Generator, template: np.ndarray, count: int = 1000) -> list[Figure]:
    stream, starts = _with_templates(rng, _noise(rng, count * _SLOT), template, _SLOT)
    found = np.array(_search(stream, template))
    right = int(np.sum(np.abs(found - starts[(found // _SLOT).astype(int)]) < 0.5))
    detail = f"{right} of {count} at random fractional delays; {len(found) - right} false"
    quiet = _noise(rng, len(stream))
    each_s = (cpu_seconds(lambda: _search(stream, template)) - cpu_seconds(lambda: _search(quiet, template))) / count
    return [
        Figure("templates found at -10 dB a sample", 100 * right / count, "%", at_least=99, detail=detail),
        Figure("fine timing of each template found", each_s * 1e3, "ms"),
    ]


def _scaling(stream: np.ndarray, template: np.ndarray) -> list[Figure]:
    """Run `jtr detect`, from file to file."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / "short", Path(folder) / "long"]
        _save(Path(folder) / "template", template, 1)
        for path, copies in zip(paths, (1, 10), strict=True):
            _save(path, stream, copies)
        short_s, long_s = np.median([[cpu_seconds(lambda p=p: _detect(p), 1) for p in paths] for _ in range(5)], axis=0)
        short_bytes, long_bytes = map(_peak_bytes, paths)
    work = "a recording ten times longer"
    return [
        Figure(f"{work}: time", long_s / short_s, "x", at_most=12, detail=f"{short_s:.2f} s and {long_s:.2f} s"),
        Figure(f"{work}: memory", long_bytes / short_bytes, "x", at_most=1.05, detail=f"{long_bytes / 1e6:.1f} MB"),
    ]


def _save(path: Path, samples: np.ndarray, copies: int) -> None:
    with RecordingWriter(path, RATE_HZ, 2.4e9) as writer:
        for copy in range(copies):
            writer.write(Block(samples, copy * len(samples)))


def _detect(path: Path) -> None:
    arguments = [path, "--template", path.with_name("template"), "--out", path.with_name("found.csv")]
    with contextlib.redirect_stderr(io.StringIO()):
        detect.main(list(map(str, arguments)), standalone_mode=False)


def _peak_bytes(path: Path) -> int:
    tracemalloc.start()
    try:
        _detect(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
