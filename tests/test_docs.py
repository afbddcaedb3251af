"""The code in the README, the docs and the examples runs, and the site builds."""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from helpers import ROOT, command

from instrusim import Campaign, Instrument

BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


def load(file):
    keys = tomllib.loads(file.read_text("utf-8"))
    return Instrument.load(file) if "dish" in keys else Campaign.load(file) if "instrument" in keys else keys


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    """A block with a title is a file. Of shell blocks, only instrusim's own commands are run."""
    monkeypatch.chdir(tmp_path)
    script = []
    for language, title, code in BLOCK.findall(page.read_text("utf-8")):
        if title:
            (tmp_path / title).write_text(code, "utf-8")
            assert load(tmp_path / title) if language == "toml" else compile(code, title, "exec")
        elif language == "python":
            script.append(code)
        else:
            assert language == "sh"
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                if words and words[0] == "instrusim":
                    result = command(*words[1:])
                    assert result.exit_code == 0, f"{words}: {result.stderr}"
    (tmp_path / "page.py").write_text("\n".join(script), "utf-8")
    runpy.run_path(tmp_path / "page.py")


def test_the_reference_pages_are_up_to_date():
    for path, content in runpy.run_path(ROOT / "scripts" / "make_reference.py")["pages"]().items():
        assert path.read_text("utf-8") == content, "Run `make docs`."


def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    assert "<table>" in (tmp_path / "keys.html").read_text("utf-8")


def test_the_example_fit_recovers_the_amplitude_and_the_tilt():
    found = runpy.run_path(ROOT / "examples" / "fit_amplitude_and_tilt.py")
    np.testing.assert_array_less(np.abs(found["best"] - found["TRUTH"]), 3 * found["errors"])
    np.testing.assert_array_less(found["errors"], 0.1)


@pytest.mark.validation
def test_differencing_needs_about_twice_the_time_of_a_drift_scan():
    ratios = runpy.run_path(ROOT / "examples" / "drift_or_difference.py")["ratios"]
    assert all(1.2 < ratio < 3 for ratio in ratios.values())
