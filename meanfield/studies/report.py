"""One HTML page that holds the studies' claims and figures, and needs no other file."""

import base64
from collections.abc import Sequence
from html import escape
from pathlib import Path

from meanfield.core.versions import versions
from meanfield.storage import files
from meanfield.studies.study import Claim, Study, total

APART = "<h3>With changes to the paper, and not counted</h3>"

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff }
h2 { margin-top: 3rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .35rem .6rem;
         border-bottom: 1px solid #ddd }
td:last-child { width: 24% }
.yes { color: #0072b2 } .no { color: #b84a00 }
small, figcaption, details { color: #555 }
figure { margin: 2rem 0 } img { max-width: 100% }
"""


def save_figures(study: Study) -> None:
    for index, (_, _, figure) in enumerate(study.figures):
        figure.savefig(_image(study, index), dpi=100)
        figure.clear()  # the page needs only the file


def write(path: Path, studies: Sequence[Study]) -> None:
    setting = "full" if studies[0].full else "quick"
    contents = "".join(
        f'<li><a href="#{study.name}">{escape(study.title)}</a>: '
        + "{} of {} claims</li>".format(*total(study.claims))
        for study in studies
    )
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>The papers, reproduced</title><style>{STYLE}</style></head><body>"
        f"<h1>The papers, reproduced</h1><p>The {setting} setting, with meanfield "
        f"{escape(versions()['meanfield'])}. Each verdict is computed from the runs.</p>"
        f"<ul>{contents}</ul>{''.join(map(_section, studies))}</body></html>\n"
    )
    with files.replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def _section(study: Study) -> str:
    figures = ""
    for index in sorted(range(len(study.figures)), key=lambda i: f"{study.figures[i].number:0>3}"):
        number, caption, _ = study.figures[index]
        image = base64.b64encode(_image(study, index).read_bytes()).decode()
        figures += (
            f'<figure><img src="data:image/png;base64,{image}" alt="{escape(caption)}">'
            f"<figcaption><b>Fig. {number}.</b> {escape(caption)}</figcaption></figure>"
        )
    notes = "".join(f"<li>{escape(note)}</li>" for note in study.notes)
    return (
        f'<h2 id="{study.name}">{escape(study.title)}</h2>'
        + _table([claim for claim in study.claims if not claim.altered], "")
        + _table([claim for claim in study.claims if claim.altered], APART)
        + (
            f"<details><summary>Warnings of the runs</summary><ul>{notes}</ul></details>"
            * bool(notes)
        )
        + figures
    )


def _table(claims: Sequence[Claim], title: str) -> str:
    head = "".join(f"<th>{name}</th>" for name in ("Claim", "Paper", "Here", "Test", "Verdict"))
    return f"{title}<table><tr>{head}</tr>{''.join(map(_row, claims))}</table>" * bool(claims)


def _row(claim: Claim) -> str:
    words = f"{claim.claim}, {claim.altered}" if claim.altered else claim.claim
    cells = "".join(f"<td>{escape(text)}</td>" for text in (words, *claim[1:3], claim.test))
    verdict = f'<b class="{"yes" if claim.reproduced else "no"}">{claim.verdict}</b>'
    return f"<tr>{cells}<td>{verdict}<br><small>{escape(claim.reason)}</small></td></tr>"


def _image(study: Study, index: int) -> Path:
    number = study.figures[index].number
    earlier = sum(panel.number == number for panel in study.figures[:index])
    return study.folder / f"figure{number}{'abcdef'[earlier] if earlier else ''}.png"
