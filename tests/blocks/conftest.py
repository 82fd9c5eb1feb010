import pytest


class _NeedsGnuRadio(pytest.Module):
    """Is skipped, where its imports would fail."""

    def collect(self):
        pytest.importorskip("gnuradio.gr", exc_type=ImportError)
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    if module_path.name != "test_availability.py":
        return _NeedsGnuRadio.from_parent(parent, path=module_path)
    return None
