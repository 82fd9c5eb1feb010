"""The manual's examples run, its links lead somewhere, and it names the whole public API."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jtr

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("firmware_notes/*.md")])
FENCE = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.M | re.S)
NEEDS = {"gnuradio.md": pytest.mark.gnuradio, "emulator.md": pytest.mark.libiio, "snapshots.md": pytest.mark.libiio}
FIRST_READ = ("README.md", "api.md")  # their examples also run on the oldest and the newest libraries


def examples(page):
    """Return a page's files, `sh` blocks and `python` blocks as one program. `console` blocks are only shown."""
    steps = []
    for language, title, text in FENCE.findall(page.read_text()):
        if title:
            steps.append(f"__import__('pathlib').Path({title!r}).write_text({text!r})")
        elif language == "sh":
            steps.append(f"__import__('subprocess').run(['bash', '-euo', 'pipefail', '-c', {text!r}], check=True)")
        elif language == "python":
            steps.append(text)
    return "\n".join(steps)


def marks(page):
    return [NEEDS[page.name]] if page.name in NEEDS else [] if page.name in FIRST_READ else [pytest.mark.slow]


@pytest.mark.parametrize("page", [pytest.param(p, marks=marks(p), id=p.name) for p in PAGES if examples(p)])
def test_examples_run(page, tmp_path):
    (tmp_path / "examples.py").write_text(examples(page))
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, "examples.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", FENCE.sub("", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_api_page_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jtr.__all__ if not re.search(rf"`{name}\b", text)] == []
    assert [name for name in jtr.__all__ if not getattr(jtr, name).__doc__] == []


def test_readme_lists_every_page():
    text = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in text] == []
