"""What keeps the tests quick."""

import gc

import pytest

SLOW_IN_THE_MANUAL = ("test_the_code_on_a_page_runs", "test_the_site_", "test_the_example_fit_")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name == "test_docs.py" and item.name.startswith(SLOW_IN_THE_MANUAL):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # Every full garbage collection would otherwise search all that the libraries made on import.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """CAMB's derivatives are neither taken from the user's cache nor left in it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def blank_figures(monkeypatch):
    """Figures are built as usual, but saved blank. Rendering takes most of the time of a small job with outputs."""
    from matplotlib.figure import Figure

    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *where, **how: save(Figure(figsize=(0.1, 0.1)), *where, **how))
