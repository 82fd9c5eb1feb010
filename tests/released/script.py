"""A user's program, written against the first release. It must keep running unchanged."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import jtr

Path("field.toml").write_text(
    """duration_s = 3
[every_node]
leakage_delay_s = 0
[[nodes]]
name = "mast"
position_m = [0, 0]
[[nodes]]
name = "van"
position_m = [60, 0]
velocity_mps = [1, 0]
[[nodes]]
name = "roof"
position_m = [0, 80]
"""
)
run = jtr.simulate(jtr.load_scenario("field.toml"), seed=1, stamps_only=True)
jtr.write_log("log.csv", run.log)
log = jtr.read_log("log.csv")
assert sorted(log.nodes) == ["mast", "roof", "van"] and len(log) == len(run.truth.range_m)


def rmse_m(range_m):
    return np.sqrt(np.nanmean((range_m - run.truth.range_m) ** 2))


found = jtr.track(log, reference="mast")
assert rmse_m(found.range_m) < 0.1 and np.mean(found.status == "ok") > 0.9
columns = (found.time, found.range_m, found.range_std_m, found.range_rate_mps, found.residual_s, found.status)
rebuilt = jtr.Track(found.nodes, found.tx, found.rx, *columns, found.clocks)
assert len(jtr.Track.concatenate([rebuilt, found])) == 2 * len(log)
jtr.write_report("report.html", log, rebuilt, run.truth.range_m, title="Field day")
assert "Field day" in Path("report.html").read_text(encoding="utf-8")

tracker = jtr.Tracker(reference="mast")
live = jtr.Track.concatenate([*(tracker.push(part) for part in jtr.iter_log("log.csv")), tracker.flush()])
assert rmse_m(live.range_m) < 0.3
assert {link.nodes: round(link.range_m) for link in tracker.links()}["mast", "roof"] == 80
assert [clock.node for clock in tracker.clocks()] == ["mast", "roof", "van"]

solution = jtr.solve(log, reference="mast", order=2)
ranges_m, _ = solution.range_matrix()
points = jtr.relative_positions(ranges_m, 2)
assert np.allclose(np.linalg.norm(points[:, None] - points, axis=2), ranges_m, atol=0.01)
assert solution.positions(None, 2).shape[-2:] == (3, 2) and solution.clocks["mast"].skew_ppm == 0
jtr.write_summaries("all.json", jtr.merge_summaries([jtr.summarise(log[log.rx == node]) for node in range(3)]))
merged = jtr.solve(jtr.read_summaries("all.json"), reference="mast", order=2)
assert len(merged.links) == 3 and abs(merged.range_at("mast", "roof", [merged.at])[0][0] - 80) < 0.1

# Said to be 1 m nearer than it is, the pair is given that much delay.
still = log[np.isin(log.tx, ends := [log.nodes.index("mast"), log.nodes.index("roof")]) & np.isin(log.rx, ends)]
jtr.write_calibration("delays.toml", jtr.calibrate(still, {("mast", "roof"): 79.0}))
assert abs(np.nanmedian(jtr.track(still, calibration=jtr.read_calibration("delays.toml")).range_m) - 79) < 0.1

stamps = [jtr.Stamp("a", "a", 7, jtr.Time.parse("1700000000.050000000123")), jtr.Stamp("b", "a", 7, jtr.Time(3, 0.125))]
with jtr.StampWriter("stamps.csv") as writer:
    writer.write(stamps)
(row,) = jtr.Assembler().push(jtr.read_stamps("stamps.csv"))
assert (row.tx_node, row.rx_node, row.seq, str(row.tx_time)) == ("a", "b", 7, "1700000000.050000000123000")

rng = np.random.default_rng(0)
stream = 0.01 * (rng.standard_normal(50_000) + 1j * rng.standard_normal(50_000))
burst = jtr.modulate(jtr.Frame(7, 1, b"hello"))
stream[5000 : 5000 + len(burst)] += 0.3 * burst
timestamper = jtr.Timestamper(2e6, 2.4e9)
(arrival,) = timestamper.push(stream) + timestamper.flush()
assert arrival.frame.sender == 7 and arrival.frame.payload.startswith(b"hello")
assert abs(arrival.index + arrival.fraction - 5000) < 0.01

assert jtr.load_profile("pluto-2400").lead_s > 0


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "jtr.cli", *arguments], check=True, capture_output=True).stdout


answer = json.loads(command("solve", "log.csv", "--reference", "mast", "--json"))
assert answer["format"] == 1 and answer["nodes"]["mast"]["skew_ppm"] == 0 and len(answer["links"]) == 3
lines = command("track", "log.csv", "--causal", "--reference", "mast").decode().splitlines()
header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
assert header[:7] == ["tx_node", "rx_node", "time", "range_m", "range_std_m", "range_rate_mps", "status"]
assert rmse_m(np.array([row[3] or "nan" for row in rows], dtype=float)) < 0.3
