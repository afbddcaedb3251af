"""Band powers as text: the table, and the remarks under it."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from instrusim.base.types import Floats


def cells(columns: Mapping[str, Any], correlation: Floats) -> list[list[str]]:
    """The heading and a row for each band, with as many decimals as show its error to three figures."""
    spectra = columns["spectrum"]
    rows = [[*columns, "next"]]
    for band, error in enumerate(columns["error"]):
        decimals = int(np.clip(2 - np.floor(np.log10(max(error, 1e-9))), 0, 9))
        numbers = [
            f"{values[band]:.{0 if name.startswith('ell') else decimals}f}"
            for name, values in columns.items()
            if name != "spectrum"
        ]
        has_next = band + 1 < len(spectra) and spectra[band + 1] == spectra[band]
        rows.append([spectra[band], *numbers, f"{correlation[band, band + 1]:+.2f}" if has_next else ""])
    return rows


def rows_of(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A record for each band, as JSON takes it."""
    lists = [np.asarray(values).tolist() for values in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def as_text(rows: list[list[str]], remarks: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([*lines, *remarks])


def as_html(rows: list[list[str]], remarks: list[str]) -> str:
    def line(tag: str, row: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line("td", row) for row in rows[1:])
    return f"<table>{line('th', rows[0])}{body}</table><p>{escape(' '.join(remarks))}</p>"


def left_out_lines(provenance: Mapping[str, Any]) -> list[str]:
    left_out = provenance.get("not_in_forecast")
    return [f"This forecast leaves out {', '.join(left_out)}."] if left_out else []


def nuisance_lines(amplitudes: Mapping[str, tuple[float, float]]) -> list[str]:
    return [f"{name}: {value:.3g} ± {error:.2g} times its stated power." for name, (value, error) in amplitudes.items()]


def chi_squared_line(diagnostics: Mapping[str, Any]) -> str:
    """Empty if the estimator gives no χ²."""
    if not {"chi_squared", "degrees_of_freedom"} <= set(diagnostics):
        return ""
    return f"χ² = {diagnostics['chi_squared']:,.0f} for {diagnostics['degrees_of_freedom']:,} real numbers"
