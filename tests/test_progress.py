"""Progress in a log, on a clock of the test's own."""

from types import SimpleNamespace

import pytest

from instrusim.running import progress
from instrusim.running.progress import one_job, track


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress._display, "wanted", True)
    monkeypatch.setattr(progress, "_log", progress._Log())
    return clock


def work(clock, seconds, name="Solving"):
    for _ in track(range(seconds), name):
        clock.now += 1


def test_short_loops_are_silent_unless_they_make_a_long_job(clock, capsys):
    for _ in range(3):
        work(clock, 6)
    assert capsys.readouterr().err == ""
    with one_job():
        for _ in track(iter("abc"), "Fitting"):
            work(clock, 3)
        work(clock, 3, "Mapping")
    assert capsys.readouterr() == ("", "[0:00:10] Mapping: 2 of 3\n")


def test_an_hour_takes_a_page_and_names_the_loops_around(clock, capsys):
    for _ in track(iter("ab"), "Fitting"):
        work(clock, 1800)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "[0:00:10] Fitting: 1; Solving: 11 of 1,800"
    assert 15 < len(lines) < 30


def test_silence_holds_for_a_log(clock, capsys):
    progress.silence()
    work(clock, 100)
    assert capsys.readouterr().err == ""
