"""Sections that later jobs add to a report, under its checks."""

import base64
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

_FOLDER = Path(__file__).parent


def section(
    name: str, title: str, cells: list[list[str]], remarks: Sequence[str], figure: bytes, provenance: Mapping[str, Any]
) -> str:
    """The HTML of a table, whose first row is its heading, and of a PNG figure."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((_FOLDER / "section.html").read_text("utf-8")).render(
        name=name,
        title=title,
        head=cells[0],
        rows=cells[1:],
        remarks=remarks,
        figure=base64.b64encode(figure).decode(),
        provenance=provenance,
    )


def with_section(page: str, name: str, new: str) -> str:
    """The page with this section in place of any of its name. An empty page becomes a report of that alone."""
    body = page.rpartition("</body>")[0] or _blank_page()
    body = re.sub(f'<section id="{re.escape(name)}">.*?</section>\n', "", body, flags=re.S)
    before, heading, after = body.partition('<h2 id="provenance">')
    return f"{before}{new}\n{heading}{after}</body>\n</html>"


def _blank_page() -> str:
    """It has the head, and so the style, of a full report."""
    head = (_FOLDER / "report.html").read_text("utf-8").partition("<body>")[0]
    return re.sub("<title>.*</title>", "<title>Checks</title>", head) + "<body>\n<h1>Checks</h1>\n"
