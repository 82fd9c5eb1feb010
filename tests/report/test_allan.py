import numpy as np

from jtr.report.allan import allan_deviation

TIME_S = np.arange(20_000) * 0.1
ONE_SEGMENT = np.zeros(len(TIME_S), dtype=int)


def test_a_frequency_drift_d_gives_d_tau_over_root_2():
    tau_s, deviation = allan_deviation(TIME_S, 3e-5 * TIME_S + 2e-9 * TIME_S**2 / 2, ONE_SEGMENT)
    np.testing.assert_allclose(tau_s, 0.1 * 2 ** np.arange(13))
    np.testing.assert_allclose(deviation, 2e-9 * tau_s / np.sqrt(2), rtol=1e-4)


def test_white_frequency_noise_falls_as_root_tau_through_steps_and_gaps():
    offset_s = np.cumsum(np.random.default_rng(0).normal(0, 1e-9 * np.sqrt(0.1), len(TIME_S)))
    segment = (TIME_S > 700).astype(int)
    kept = (TIME_S < 1000) | (TIME_S > 1600)
    tau_s, deviation = allan_deviation(TIME_S[kept], (offset_s + segment)[kept], segment[kept])
    np.testing.assert_allclose(deviation[:6], 1e-9 / np.sqrt(tau_s[:6]), rtol=0.06)


def test_too_few_samples_give_nothing():
    assert not allan_deviation(TIME_S[:5], TIME_S[:5], ONE_SEGMENT[:5])[0].size
