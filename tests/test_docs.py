"""The code in the README, the docs and the examples runs and prints what they show, and the site builds."""

import html
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT

import instrusim

RUNNER = runpy.run_path(str(ROOT / "scripts" / "run_pages.py"))
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [page for page in MANUAL if RUNNER["BLOCK"].search(page.read_text("utf-8"))]
NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?")


def assert_alike(shown, printed):
    """The same words and numbers. Another machine may round the last digit the other way."""
    assert NUMBER.sub("#", shown).split() == NUMBER.sub("#", printed).split()
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2])
        assert float(new) == pytest.approx(float(old), abs=1.5 * last_digit), "Run scripts/run_pages.py on the page."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = page.read_text("utf-8")
    assert_alike(shown, RUNNER["with_real_output"](shown))


def test_a_page_that_shows_a_wrong_output_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = "```python\nprint(1 / 4)\n```\n\n```output\n0.28\n```\n"
    with pytest.raises(AssertionError, match="run_pages"):
        assert_alike(shown, RUNNER["with_real_output"](shown))


def test_the_page_of_keys_is_up_to_date():
    for path, content in runpy.run_path(ROOT / "scripts" / "make_reference.py")["pages"]().items():
        assert path.read_text("utf-8") == content, "Run `make docs`."


def test_no_page_sends_the_reader_to_the_paper_for_an_equation():
    for page in MANUAL:
        assert not re.findall(r"\b[Ee]qs?\.\s\d+", page.read_text("utf-8")), f"In {page.name}, link to method.md."


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A broken link or anchor fails the build."""
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", folder], cwd=ROOT, check=True)
    return folder


def test_the_site_works_offline_and_its_reference_holds_what_is_public(site):
    assert "<table>" in (site / "keys.html").read_text("utf-8")
    for page in site.glob("*.html"):
        assert not re.findall(r'<(?:script|link|img)[^>]*"(?:https?:)?//', page.read_text("utf-8")), page.name

    reference = (site / "api.html").read_text("utf-8")
    entries = set(re.findall(r'<h\d id="([\w.]+)"', reference))
    assert {f"instrusim.{name}" for name in instrusim.__all__} <= entries
    assert {"instrusim.Spectrum.__call__", "instrusim_strategies.Mosaic", "instrusim.testing.check"} <= entries
    assert not {"instrusim.Schedule.is_like", "instrusim.Campaign._seed"} & entries
    words = html.unescape(re.sub(r"<.*?>|\s", "", reference))
    assert "AiryDish(*,diameter:Quantity,efficiency:float=0.8" in words
    assert "diameter(Quantity)–Thephysicaldiameter." in words
    assert "Spectrum(ell:Floats," in words


def test_the_example_fit_recovers_the_amplitude_and_the_tilt():
    found = runpy.run_path(ROOT / "examples" / "fit_amplitude_and_tilt.py")
    np.testing.assert_array_less(np.abs(found["best"] - found["TRUTH"]), 3 * found["errors"])
    np.testing.assert_array_less(found["errors"], 0.1)


@pytest.mark.validation
def test_differencing_needs_about_twice_the_time_of_a_drift_scan():
    ratios = runpy.run_path(ROOT / "examples" / "drift_or_difference.py")["ratios"]
    assert all(1.2 < ratio < 3 for ratio in ratios.values())
