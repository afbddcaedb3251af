"""A hook of MkDocs: it ends docs/api.md with a mkdocstrings directive for each public name."""

import inspect
import json
import runpy
from collections import defaultdict
from pathlib import Path
from typing import Any

INTERFACE = runpy.run_path(str(Path(__file__).with_name("public_interface.py")))

# The sections of the page, and the packages whose names they hold. Any other package gets a section of its own.
SECTIONS = {
    "Campaigns": ("campaign",),
    "Instruments": ("hardware",),
    "Skies": ("sky", "readers"),
    "Surveys": ("survey", "instrusim_strategies", "numerics"),
    "Simulation": ("observing",),
    "Contaminants": ("contaminants",),
    "Visibilities": ("response", "pixelizers"),
    "Estimation": ("analysis", "estimators", "covariance"),
    "Results and files": ("results", "imaging", "io"),
    "Planning and sweeps": ("planning", "sweeps"),
    "Null tests and tolerances": ("systematics",),
    "Plugins and errors": ("declarations", "testing", "base"),
}


def section_of(thing: Any) -> str:
    package = thing.__module__.removeprefix("instrusim.").split(".")[0]
    return next((title for title, packages in SECTIONS.items() if package in packages), package.capitalize())


def directive(path: str, thing: Any) -> str:
    options: dict[str, Any] = {"toc_label": path.rpartition(".")[2]}
    if inspect.isclass(thing):
        options["members"] = INTERFACE["public_methods"](thing) or False
    return f"::: {path}\n    options: {json.dumps(options)}"


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "api.md":
        return markdown
    sections = defaultdict(list, {title: [] for title in SECTIONS})
    for path, thing in INTERFACE["public_objects"]():
        sections[section_of(thing)].append(directive(path, thing))
    blocks = [markdown]
    for title, directives in sections.items():
        if directives:
            blocks += [f"## {title}", *directives]
    return "\n\n".join(blocks)
