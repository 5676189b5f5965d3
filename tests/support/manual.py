"""The figures in the manual's tables, so that tests hold the product to what users are told."""

import re
from decimal import Decimal

from tests.support import ROOT


def table(page, heading):
    """The rows, as lists of cells, of the first table whose header holds this `heading`."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    body = re.search(rf"(?m)^\|.*{re.escape(heading)}.*\n\| ---.*\n((?:\|.*\n)+)", text)[1]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in body.splitlines()]


def row(page, heading, start):
    """The one whose first cell begins with `start`."""
    (found,) = (cells for cells in table(page, heading) if cells[0].startswith(start))
    return found


def goodwin_row(page, case):
    return row(page, "α, K, D", "{alpha}, {K}, {D}".format(**case))


def at_most(cell):
    """The largest value that would be rounded to the figure in a `cell`."""
    figure, percent = re.match(r"([\d.]+)(%?)", cell).groups()
    last = 10.0 ** Decimal(figure).as_tuple().exponent
    return (float(figure) + last / 2) / (100 if percent else 1)
