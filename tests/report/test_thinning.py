import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jtr.report.thinning import sample, thin_band, thin_line


def test_a_thinned_line_keeps_its_spike_and_its_gap():
    x = np.linspace(0, 1, 100_000)
    y = np.where((x > 0.2) & (x < 0.4), np.nan, np.arange(len(x)) == 70_000)
    thin_x, thin_y = thin_line(x, y, 0.01)
    (gap,) = np.flatnonzero(np.isnan(thin_y))
    assert len(thin_x) < 200 and thin_x[np.nanargmax(thin_y)] == x[70_000]
    np.testing.assert_allclose(thin_x[[gap - 1, gap + 1]], [0.2, 0.4], atol=1e-4)


def test_sparse_exchanges_of_two_packets_are_one_line():
    x = (np.arange(10)[:, None] + [0, 0.01]).ravel()
    assert not np.isnan(thin_line(x, x, 0.001)[1]).any()


@given(st.integers(0, 999), st.integers(1, 200), st.floats(0.01, 2))
def test_thinning_keeps_the_envelope_and_joins_no_two_stretches(seed, count, width):
    rng = np.random.default_rng(seed)
    x, y = np.sort(rng.uniform(0, 1, count)), rng.normal(size=count)
    stretch = (x > 0.5) * (width < 0.1) * (count > 20)
    thin_x, thin_y = thin_line(x, y, width, stretch)
    known = ~np.isnan(thin_x)
    assert set(zip(thin_x[known], thin_y[known], strict=True)) <= set(zip(x, y, strict=True))
    for place in np.unique(x // width):
        here, there = y[x // width == place], thin_y[known][thin_x[known] // width == place]
        assert (here.min(), here.max()) == (there.min(), there.max())
    band_x, low, high = thin_band(x, y - 1, y + 1, width, stretch)
    assert (np.nanmin(low), np.nanmax(high)) == (y.min() - 1, y.max() + 1)
    if stretch.any():
        assert not any(((line[:-1] <= 0.5) & (line[1:] > 0.5)).any() for line in (thin_x, band_x))


def test_a_sample_takes_both_directions_of_a_link():
    x = np.arange(1000.0)
    assert 0.4 < sample(x, x % 2, 250)[1].mean() < 0.6
