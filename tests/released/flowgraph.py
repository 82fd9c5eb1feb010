"""A user's flowgraph in Python, written against the first release. It must keep running unchanged."""

import pmt

from gnuradio import blocks, gr, jtr

KEYS = {
    "stamps": "node sender seq time segment sigma_s snr_db cfo_hz phase_rad clipped",
    "exchanges": "tx_node rx_node tx_time rx_time seq sigma_s tx_segment rx_segment snr_db cfo_hz phase_rad clipped",
    "ranges": "tx_node rx_node range_m time range_std_m range_rate_mps status residual_s",
    "clocks": "node time offset_s skew_ppm offset_std_s skew_std_ppm segment",
}

graph = gr.top_block()
network = jtr.simulated_network(scenario="two.toml", nodes=2, seed=0)
nodes = [jtr.ranging_node(node_id=number, sample_rate_hz=2e6, seed=number) for number in range(2)]
for number, node in enumerate(nodes):
    graph.connect((network, number), node)
    graph.msg_connect(node, "bursts", network, "bursts")
stores = {port: blocks.message_debug() for port in KEYS}
for port, store in stores.items():
    graph.msg_connect(nodes[0], port, store, "store")
sink = jtr.log_sink(path="ranges.csv", kind="ranges")
graph.msg_connect(nodes[0], "ranges", sink, "in")
jtr.run(graph)

last = {port: pmt.to_python(pmt.car(store.get_message(store.num_messages() - 1))) for port, store in stores.items()}
for port, keys in KEYS.items():
    assert set(keys.split()) <= set(last[port]), port
    assert (last[port]["type"], last[port]["format"]) == (port[:-1], 1)
seconds, fraction = last["stamps"]["time"]
assert isinstance(seconds, int) and 0 <= fraction < 1
assert abs(last["ranges"]["range_m"] - 90) < 0.5
