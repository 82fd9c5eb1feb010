import csv


def test_a_study_writes_its_numbers_and_plots(jtr, tmp_path):
    result = jtr("study", "pair", "--only", "fixed-noise", "--runs", 2, "--jobs", 1, "--out", tmp_path / "out")
    with open(tmp_path / "out" / "study.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 25
    assert all(float(row["offset_rmse_s"]) > 0 for row in rows)
    assert (tmp_path / "out" / "fixed-noise.png").read_bytes().startswith(b"\x89PNG")
    assert "MGLS L=1, nullspace" in result.stdout


def test_a_missing_scenario_is_named(jtr, tmp_path):
    assert "no such scenario" in jtr("study", "nothing.toml", "--out", tmp_path, fails=True).stderr
