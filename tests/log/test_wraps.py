import numpy as np
import pytest

from jtr.errors import InputError, JtrWarning
from jtr.log import text
from jtr.log.exchanges import ExchangeLog
from jtr.log.reader import iter_log, read_log
from support.counters import RATE_HZ, CounterLog

pytestmark = pytest.mark.filterwarnings("error::jtr.errors.JtrWarning")


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ticks.csv"


def dense(rng, count=500):
    return np.cumsum(rng.uniform(0.003, 0.02, count))


def test_real_ticks_give_the_published_times(real_data):
    seconds = read_log(real_data / "uwb-drones/log.csv")
    ticks = read_log(real_data / "uwb-drones/ticks.csv", tick_rate_hz=RATE_HZ, wrap_bits=32)
    error_s = np.concatenate([ticks.tx_time - seconds.tx_time, ticks.rx_time - seconds.rx_time])
    ends = np.concatenate([seconds.tx, seconds.rx])
    assert max(np.ptp(error_s[ends == node]) for node in range(12)) < 2e-13


@pytest.mark.parametrize(
    ("bits", "gap_s", "nodes"), [(32, 0.01, 4), (32, 0.035, 2), (40, 0.05, 4), (40, 13, 2), (60, 9, 4)]
)
def test_wraps_are_counted_from_the_order_of_rows(path, rng, bits, gap_s, nodes):
    log = CounterLog.make(np.cumsum(gap_s * rng.uniform(0.9, 1.1, 300)), nodes)
    assert not log.miscounted(log.write(path, bits), bits).size


@pytest.mark.parametrize(("bits", "gap_s"), [(32, 0.01), (32, 1), (32, 30), (30, 0.1), (40, 100)])
def test_wraps_are_counted_from_the_host_while_skew_builds_up(path, rng, bits, gap_s):
    log = CounterLog.make(np.cumsum(gap_s * rng.uniform(0.5, 1.5, 300)))
    assert not log.miscounted(log.write(path, bits, rng.exponential(0.0015, 300)), bits).size


def test_a_host_that_is_often_over_half_a_wrap_late(path, rng):
    log = CounterLog.make(dense(rng))
    late_s = rng.uniform(0, 0.05, 500) * (np.arange(500) > 0)
    assert not log.miscounted(log.write(path, 32, late_s), 32).size


def test_drift_mends_a_host_that_stalls_for_several_wraps(path, rng):
    log = CounterLog.make(dense(rng))
    late_s = np.full(500, 0.002)
    late_s[200::37] = rng.uniform(0.06, 0.4, 9)
    assert not log.miscounted(log.write(path, 32, late_s), 32).size


def test_drift_bridges_gaps_longer_than_a_wrap_and_says_so(path, rng):
    log = CounterLog.make(dense(rng) + 0.2 * (np.arange(500) // 150))
    with pytest.warns(JtrWarning, match="gap between rows exceeds a wrap of 0.0672 s; add a host_time"):
        assert not log.miscounted(log.write(path, 32), 32).size


@pytest.mark.parametrize("gap_s", [0.06, 2.0245, 10])
def test_gaps_too_long_to_count_are_refused(path, gap_s):
    log = CounterLog.make(np.arange(100) * gap_s, nodes=2)
    with pytest.raises(InputError, match=r"wraps cannot be counted.*add a host_time column"):
        log.miscounted(log.write(path, 32), 32)


@pytest.mark.parametrize("with_host", [False, True])
def test_a_corrupt_stamp_spoils_only_its_own_row(path, rng, with_host):
    log = CounterLog.make(dense(rng))
    corrupt = rng.choice(np.arange(10, 1500), 75, replace=False)
    log.sent[corrupt[::2]] += rng.integers(1 << 32, size=38)
    log.heard[corrupt[1::2]] += rng.integers(1 << 32, size=37)
    log.write(path, 32, rng.exponential(0.005, 500) if with_host else None)
    assert set(log.miscounted(path, 32)) <= set(corrupt)


@pytest.mark.parametrize("error_s", [-1.7e9, -300, 0.5, 1000, np.nan])
@pytest.mark.parametrize("exchange", [0, 200])
def test_a_corrupt_host_time_spoils_only_rows_near_it(path, rng, error_s, exchange, recwarn):
    log = CounterLog.make(dense(rng))
    late_s = rng.exponential(0.003, 500)
    late_s[exchange] += error_s
    assert set(log.miscounted(log.write(path, 32, late_s), 32) // 3) <= set(range(exchange, exchange + 3))


def test_a_node_that_is_silent_while_its_clock_drifts_by_wraps(path, rng):
    pairs = [rng.permutation(3 if 50 <= k < 450 else 4)[:2] for k in range(500)]
    log = CounterLog.make(np.cumsum(np.repeat([0.1, 20, 0.1], [50, 400, 50])), pairs=pairs)
    assert not log.miscounted(log.write(path, 32, rng.exponential(0.005, 500)), 32).size


@pytest.mark.parametrize(("with_host", "reach"), [(True, 1500), (False, 4)])
def test_rows_out_of_order(path, rng, with_host, reach):
    log = CounterLog.make(np.arange(500) * 0.005)
    header, *lines = (
        log.write(path, 32, rng.exponential(0.005, 500) if with_host else None).read_text().splitlines(True)
    )
    order = np.argsort(np.arange(1500) + rng.uniform(0, reach, 1500))
    path.write_text(header + "".join(lines[k] for k in order))
    assert not log.miscounted(path, 32, order).size


def test_counting_is_causal_and_does_not_depend_on_chunks(path, rng, monkeypatch):
    lines = CounterLog.make(dense(rng, 200)).write(path, 32, rng.uniform(0, 0.08, 200)).read_text().splitlines(True)
    whole = read_log(path, tick_rate_hz=RATE_HZ, wrap_bits=32)
    path.write_text("".join(lines[:301]))
    monkeypatch.setattr(text, "BLOCK_BYTES", 333)
    half = ExchangeLog.concatenate(list(iter_log(path, tick_rate_hz=RATE_HZ, wrap_bits=32)))
    assert (half.tx_time.texts(), half.rx_time.texts()) == (whole.tx_time[:300].texts(), whole.rx_time[:300].texts())


@pytest.mark.parametrize(("true_bits", "given_bits"), [(32, 40), (36, 32)])
def test_a_wrong_counter_width_is_reported(path, rng, true_bits, given_bits):
    CounterLog.make(dense(rng)).write(path, true_bits, np.zeros(500))
    with pytest.warns(JtrWarning, match=f"has {true_bits} bits, not the {given_bits}"):
        read_log(path, tick_rate_hz=RATE_HZ, wrap_bits=given_bits)


def test_a_forgotten_counter_width_is_reported(path, rng):
    with pytest.warns(JtrWarning, match="--wrap-bits 32"):
        read_log(CounterLog.make(dense(rng)).write(path, 32), tick_rate_hz=RATE_HZ)


def test_a_forgotten_tick_rate_is_reported(path, rng):
    with pytest.warns(JtrWarning, match="--tick-rate"):
        read_log(CounterLog.make(dense(rng)).write(path, 32))


def test_rows_sorted_by_sender_get_a_warning(tmp_path):
    rows = [f"{a},{b},{k * 10**7 % 2**28},{(k * 10**7 + 99) % 2**28}\n" for a, b in ("ab", "ba") for k in range(30)]
    (tmp_path / "log.csv").write_text("tx_node,rx_node,tx_time,rx_time\n" + "".join(rows))
    with pytest.warns(JtrWarning, match="sorted by sender"):
        read_log(tmp_path / "log.csv", tick_rate_hz=1e9, wrap_bits=28)
