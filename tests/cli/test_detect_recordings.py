"""Recordings as other tools make them: dated, with I and Q swapped, or from a narrow converter."""

import csv
import io

import numpy as np
import pytest

from jtr.log.stamp_file import read_stamps
from jtr.log.time import Time
from jtr.phy.burst import BURST_CENTRE, modulate
from jtr.phy.frame import Frame
from support.waveforms import RATE_HZ, add, noise, save

NEW_YEAR = Time(1_704_067_200)
CENTRE_S = (3000 + BURST_CENTRE) / RATE_HZ
TEMPLATE = np.convolve(noise(np.random.default_rng(1), 400), np.hanning(6)).astype(np.complex64)


def rows_of(result):
    return list(csv.DictReader(io.StringIO(result.stdout)))


def twice(signal):
    """Two captures of 10 ms, each with the signal at its sample 3000."""
    samples = noise(np.random.default_rng(0), 40_000, 1e-7)
    for start in (3000, 23_000):
        add(samples, signal / np.abs(signal).max(), start, gain=0.5)
    return samples


@pytest.fixture(scope="module")
def bursts():
    return twice(modulate(Frame(1, 0)))


def dated(tmp_path, samples, *dates, **more):
    captures = [{"core:sample_start": 20_000 * k, "core:datetime": date, **more} for k, date in enumerate(dates)]
    return save(tmp_path / "r", samples, captures=captures)


@pytest.mark.parametrize(
    ("dates", "starts_s", "segments"),
    [
        (["00:00:00Z", "00:00:10Z"], [0, 10], [0, 1]),
        (["00:00:00Z", "00:00:01Z"], [0, 1], [0, 1]),
        (["00:00:00Z", "00:00:00Z"], [0, 0.01], [0, 0]),
        (["00:00:10Z", "00:00:00Z"], [10, 0], [0, 1]),
        (["00:00:00.000000123Z", "00:00:00.010000123Z"], [123e-9, 0.010000123], [0, 0]),
        (["00:00:00.000000Z", "00:00:00.010200Z"], [0, 0.0102], [0, 1]),
        (["01:30:00,5+01:30", None], [0.5, 0.51], [0, 0]),
    ],
)
def test_dates_reach_the_table_and_the_stamps(jtr, tmp_path, bursts, dates, starts_s, segments):
    path = dated(tmp_path, bursts, *(date and f"2024-01-01T{date}" for date in dates))
    rows = rows_of(jtr("detect", path, "--stamps", tmp_path / "s.csv", "--node-id", 0))
    stamps = list(read_stamps(tmp_path / "s.csv"))
    for times in ([Time.parse(row["time"]) for row in rows], [stamp.time for stamp in stamps]):
        assert [time - NEW_YEAR - CENTRE_S for time in times] == pytest.approx(starts_s, abs=2e-10)
    assert [int(row["segment"]) for row in rows] == [stamp.segment for stamp in stamps] == segments
    assert [float(row["sample"]) for row in rows] == pytest.approx([3000, 23_000], abs=0.01)


def test_a_counter_is_trusted_before_a_date(jtr, tmp_path, bursts):
    (row, _) = rows_of(jtr("detect", dated(tmp_path, bursts, "2024-01-01T00:00:00Z", **{"core:global_index": 2e6})))
    assert float(row["time"]) == pytest.approx(1 + CENTRE_S, abs=1e-9)


@pytest.mark.parametrize("date", ["yesterday", "2024-02-31T00:00:00Z", "1969-12-31T23:59:59Z", 1704067200])
def test_an_unusable_date_is_warned_of(jtr, tmp_path, bursts, date):
    result = jtr("detect", dated(tmp_path, bursts, date, date))
    assert result.stderr.count("core:datetime") == 1
    assert [float(row["time"]) for row in rows_of(result)] == pytest.approx([CENTRE_S, 0.01 + CENTRE_S], abs=1e-9)


@pytest.mark.gnuradio
def test_dates_reach_the_blocks_stamps(tmp_path, bursts):
    from support.flowgraph import Graph, blocks

    graph = Graph()
    path = dated(tmp_path, bursts, "2024-01-01T00:00:00.000000123Z", "2024-01-01T00:00:10Z")
    timestamper = graph.add(blocks.timestamper(first_segment=0))
    graph.connect(graph.add(blocks.sigmf_source(path=path)), timestamper)
    stamps = graph.collect(timestamper, "stamps")
    graph.finish()
    assert [stamp.time - NEW_YEAR - CENTRE_S for stamp in stamps()] == pytest.approx([123e-9, 10], abs=2e-10)
    assert [stamp.segment for stamp in stamps()] == [0, 1]


@pytest.mark.parametrize("with_template", [False, True])
def test_swapped_i_and_q_are_named_and_can_be_put_right(jtr, tmp_path, bursts, with_template):
    straight = twice(TEMPLATE) if with_template else bursts
    options = ["--template", save(tmp_path / "t", TEMPLATE)] * with_template
    path = save(tmp_path / "r", (straight.imag + 1j * straight.real).astype(np.complex64))
    assert "I and Q seem to be swapped" in jtr("detect", path, *options).stderr
    assert (
        jtr("detect", path, *options, "--swap-iq").stdout
        == jtr("detect", save(path.with_name("s"), straight), *options).stdout
    )
    assert "swapped" not in jtr("detect", save(tmp_path / "n", noise(np.random.default_rng(0), 9000)), *options).stderr


@pytest.mark.parametrize("with_template", [False, True])
@pytest.mark.parametrize(
    ("bits", "step", "datatype"), [(12, 1, "ci16_le"), (12, 16, "ci16_le"), (14, 1, "ci16_le"), (12, 1, "cf32_le")]
)
@pytest.mark.parametrize(("drive", "clipped"), [(0.97, "0"), (1.12, "1"), (3, "1")])
def test_a_narrow_converter_clips_too(jtr, tmp_path, bursts, with_template, bits, step, datatype, drive, clipped):
    parts, full = (twice(TEMPLATE) if with_template else bursts).view(np.float32), 2 ** (bits - 1)
    codes = np.round(parts * (drive * full / np.abs(parts).max())).clip(-full, full - 1) * step
    path = save(tmp_path / "r", codes.astype("<i2" if "i" in datatype else "<f4"), datatype)
    rows = rows_of(jtr("detect", path, *["--template", save(tmp_path / "t", TEMPLATE)] * with_template))
    assert [row["clipped"] for row in rows] == [clipped] * 2
