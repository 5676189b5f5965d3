"""A result as a notebook shows it: its table, its warnings, one figure and its arrays."""

import base64
import html
from collections.abc import Iterable

from rich.table import Table

from meanfield import plotting
from meanfield.runs.result import Result
from meanfield.runs.tables import TABLES


def page(result: Result) -> str:
    command, arrays = result.data.attrs["command"], html.escape(repr(result.data))
    name, image = plotting.preview(result.data)
    source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
    return "\n".join(
        [
            f"<p><b>Result of {html.escape(command)}</b></p>",
            _table(TABLES[command](result)),
            *(f"<p>Warning: {html.escape(message)}</p>" for message in result.warnings),
            f'<img src="{source}" alt="{name}" style="max-width: min(100%, 42em)">',
            f"<details><summary>Arrays</summary><pre>{arrays}</pre></details>",
        ]
    )


def _table(table: Table) -> str:
    rows = [_row("td", cells) for cells in zip(*(c.cells for c in table.columns), strict=True)]
    header = _row("th", (c.header for c in table.columns)) if table.show_header else ""
    return f"<table>{header}{''.join(rows)}</table>"


def _row(tag: str, cells: Iterable[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
