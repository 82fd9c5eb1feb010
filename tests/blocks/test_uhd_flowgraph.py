"""The UHD flowgraph is compiled and read, but never run: making one of its blocks would look for a USRP."""

import ast

import pytest

pytestmark = pytest.mark.gnuradio


def test_it_sends_timed_bursts_on_the_usrp_that_it_receives_from(jtr, tmp_path):
    jtr("grc", "--compile", "uhd_node", "--out", tmp_path)
    tree = ast.parse((tmp_path / "uhd_node.py").read_text())
    calls = {ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    usrp = [call for call in calls if call.startswith("uhd.usrp_")]
    assert sorted(call.partition(",")[0] for call in usrp) == ["uhd.usrp_sink('", "uhd.usrp_source('"]
    assert all("join((device," in call for call in usrp)
    assert any(call.startswith("jtr.transmitter(") and "stream='bursts'" in call for call in calls)
    assert not any("set_time" in call for call in calls)  # both blocks share one clock, which neither may reset
    assert calls >= {
        "self.connect((self.source, 0), (self.timestamper, 0))",
        "self.msg_connect((self.timestamper, 'heard'), (self.transmitter, 'heard'))",
        "self.connect((self.transmitter, 0), (self.sink, 0))",
    }
