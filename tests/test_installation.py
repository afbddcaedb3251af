"""The package outside its checkout, with the example plugins installed beside it."""

import configparser
import json
import shutil
import subprocess
import sys
import sysconfig
import venv

import pytest
from helpers import ROOT

EXAMPLE = ROOT / "examples" / "instrusim-ring"
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--quiet", "--disable-pip-version-check")


def run(*arguments, cwd):
    done = subprocess.run(list(map(str, arguments)), cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def environment(folder):
    """A new one, which borrows the third-party libraries from this one and nothing else."""
    venv.create(folder / "env")
    (borrowed := folder / "borrowed").mkdir()
    for each in (ROOT / sysconfig.get_path("purelib")).iterdir():
        if "instrusim" not in each.name:
            (borrowed / each.name).symlink_to(each)
    (next((folder / "env").glob("lib/*/site-packages")) / "borrowed.pth").write_text(str(borrowed))
    return folder / "env" / "bin"


def source(folder):
    for name in ("instrusim", "instruments", "strategies"):
        shutil.copytree(ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder / "source")
    return folder / "source"


def built(folder, kind):
    run(sys.executable, "-m", "build", f"--{kind}", "--no-isolation", "--outdir", folder / "dist", cwd=source(folder))
    return next((folder / "dist").iterdir())


@pytest.mark.slow
def test_the_example_plugins_run_from_toml_beside_an_installed_sdist(tmp_path):
    commands = environment(tmp_path)
    example = shutil.copytree(EXAMPLE, tmp_path / "example")
    run(commands / "python", "-m", "pip", "install", *OFFLINE, built(tmp_path, "sdist"), example, cwd=tmp_path)
    assert str(tmp_path) in run(commands / "python", "-c", "import instrusim; print(instrusim.__file__)", cwd=tmp_path)
    bands = json.loads(run(commands / "instrusim", "run", example / "campaign.toml", "--json", cwd=tmp_path))["bands"]
    assert len(bands) == 4
    assert all(abs(band["power"] - band["expected"]) < 4 * band["error"] for band in bands)
    names = ("parabolic", "ring", "quantum-limited", "spiral", "short-baselines", "ring-9")
    script = f"from instrusim.testing.lookup import check_named\nfor n in {names}: print(*check_named(n, {{}}))"
    assert run(commands / "python", "-c", script, cwd=tmp_path).count(": conforms") == len(names)


@pytest.mark.validation
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_other_ways_to_install(tmp_path, way):
    commands = environment(tmp_path)
    package = built(tmp_path, "wheel") if way == "wheel" else f"git+{ROOT.as_uri()}"
    run(
        commands / "python",
        "-m",
        "pip",
        "install",
        *OFFLINE,
        package,
        shutil.copytree(EXAMPLE, tmp_path / "example"),
        cwd=tmp_path,
    )
    run(commands / "instrusim", "run", "amiba-single", cwd=tmp_path)
    assert (tmp_path / "results" / "amiba-single" / "report.html").is_file()
    assert "conforms" in run(commands / "instrusim", "check", "jackknife" if way == "wheel" else "ring", cwd=tmp_path)


def test_every_package_is_listed_for_installation():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    listed = {name for name in setup["options"]["packages"].split() if name.partition(".")[0] == "instrusim"}
    folders = {".".join(module.parent.relative_to(ROOT).parts) for module in (ROOT / "instrusim").rglob("*.py")}
    assert listed == folders
