"""`jtr.sigmf-ext.md` says what the code does."""

import json
import re
from pathlib import Path

import numpy as np
from sigmf import SigMFFile

from jtr.radio.base import Snapshot
from jtr.radio.recording import RecordingRadio, RecordingWriter

TEXT = (Path(__file__).parents[2] / "jtr.sigmf-ext.md").read_text(encoding="utf-8")


def documented(section):
    return set(re.findall(r"^\|`(\w+)`", re.search(rf"## \d {section}(.*?)##", TEXT, re.S)[1], re.M))


def test_the_fields_that_are_written_are_those_that_are_documented(tmp_path):
    path = tmp_path / "a.sigmf-meta"
    with RecordingWriter(path, 1e6, 915e6, "roof", node_id=7, names={7: "roof"}, first_segment=1) as writer:
        writer.write(Snapshot(np.zeros(8, np.complex64), 0, 0, 1.8e9))
    written = json.loads(path.read_text())
    for section, fields in (("Global", written["global"]), ("Captures", written["captures"][0])):
        assert {key[4:] for key in fields if key.startswith("jtr:")} == documented(section)
    assert TEXT.splitlines()[0].endswith("v" + written["global"]["core:extensions"][0]["version"])


def test_the_example_is_valid_and_means_what_it_says(tmp_path):
    example = re.search(r"```json\n(.*?)```", TEXT, re.S)[1]
    SigMFFile(json.loads(example)).validate()
    (tmp_path / "a.sigmf-meta").write_text(example)
    np.zeros(40_000, np.complex64).tofile(tmp_path / "a.sigmf-data")
    radio = RecordingRadio(tmp_path / "a.sigmf-meta")
    assert [(block.start, block.segment) for block in iter(radio.receive, None)] == [(0, 0), (24576, 0), (40960, 1)]
