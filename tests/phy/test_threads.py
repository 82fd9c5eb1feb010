import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jtr.phy import threads
from jtr.phy.burst import modulate
from jtr.phy.frame import Frame
from support.waveforms import detect


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    threads._libraries.cache_clear()  # other tests may have loaded SciPy's BLAS since
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def test_a_burst_is_fitted_on_one_thread_and_the_setting_comes_back(monkeypatch):
    seen, invert = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: seen.append(blas_threads()) or invert(matrix))
    assert len(detect(modulate(Frame(1, 1)))) == 1
    assert seen[0] == {1}
    assert blas_threads() == {2}


def test_only_the_last_to_leave_puts_the_setting_back():
    with threads.one_blas_thread:
        with pytest.raises(KeyError), threads.one_blas_thread:
            raise KeyError
        assert blas_threads() == {1}
    assert blas_threads() == {2}
