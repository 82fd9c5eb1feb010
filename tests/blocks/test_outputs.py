"""No block destroys an input, a measurement, or by failing an earlier result."""

import gc
import os

import pytest

from jtr.errors import InputError
from jtr.log.exchanges import Exchange
from jtr.log.reader import read_log
from jtr.log.time import Time
from support.flowgraph import Graph, blocks, rows

pytestmark = pytest.mark.gnuradio


@pytest.fixture
def log(jtr, tmp_path):
    jtr("simulate", "pair", "--stamps-only", "--duration", 0.5, "--out", tmp_path)
    return tmp_path / "log.csv"


@pytest.mark.parametrize("sink_first", [False, True])
def test_a_sink_never_replaces_what_a_source_reads(log, sink_first, capsys):
    before = log.read_bytes()
    os.link(log, log.with_name("alias.csv"))
    makers = {
        "source": lambda: blocks.log_source(path=log),
        "sink": lambda: blocks.log_sink(path=log.with_name("alias.csv"), overwrite=True),
    }
    with pytest.raises(InputError, match="also an input"):
        graph = Graph()
        made = {name: graph.add(makers[name]()) for name in sorted(makers, reverse=not sink_first)}
        graph.msg_connect(made["source"], "exchanges", made["sink"], "in")
        graph.finish()
    gc.collect()
    assert log.with_name("alias.csv").read_bytes() == before


def test_a_scenario_is_an_input_too(log):
    scenario = log.with_name("s.toml")
    scenario.write_text("base = 'pair'")
    network = blocks.simulated_network(scenario=scenario)
    graph = Graph()
    sink = graph.add(blocks.log_sink(path=scenario, overwrite=True))
    graph.msg_connect(graph.simulated_nodes(network, 2), "exchanges", sink, "in")
    with pytest.raises(InputError, match="also an input"):
        graph.finish()
    assert scenario.read_text() == "base = 'pair'"
    log.unlink()
    log.symlink_to(scenario)
    with pytest.raises(InputError, match="also an input"):
        blocks.simulation_log(network=network, out_dir=log.parent)


@pytest.mark.parametrize("kind", ["stamps", "ranges", "clocks"])
def test_overwriting_is_for_the_same_kind_only(log, kind):
    with pytest.raises(InputError, match="holds an exchange log"):
        blocks.log_sink(path=log, kind=kind, overwrite=True)


@pytest.mark.parametrize("count", [0, 2])
def test_a_good_run_replaces_the_old_log(log, count):
    graph = Graph()
    assembler, sink = graph.add(blocks.assembler()), graph.add(blocks.log_sink(path=log, overwrite=True))
    graph.msg_connect(assembler, "exchanges", sink, "in")
    graph.feed(sink, "in", [Exchange("a", "b", Time(1), Time(2))] * count, end=False)
    graph.feed(assembler, "stamps", [])
    graph.finish()
    assert len(rows(log)) == count


def test_a_run_that_fails_before_its_first_row_leaves_the_old_files(log, monkeypatch, capsys):
    def broken(_):
        raise InputError("no radio")

    count = len(read_log(log))
    monkeypatch.setattr(blocks.assembler, "_begin", broken)
    graph = Graph()
    source, sink = graph.add(blocks.assembler()), graph.add(blocks.log_sink(path=log, overwrite=True))
    truth = graph.add(blocks.simulation_log(network=blocks.simulated_network(), out_dir=log.parent))
    graph.msg_connect(source, "exchanges", truth, "exchanges")
    graph.msg_connect(truth, "exchanges", sink, "in")
    with pytest.raises(InputError, match="no radio"):
        graph.finish()
    del graph, source, sink, truth
    gc.collect()
    assert len(rows(log)) == len(rows(log.with_name("truth.csv"))) == count
