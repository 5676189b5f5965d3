"""Regenerating the papers."""

import importlib
import json
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meanfield import runtime
from meanfield.errors import AccuracyWarning, require_choice
from meanfield.progress import speaker
from meanfield.storage import files

STUDIES = ("abo", "gu2015", "gu2009", "komin", "bernard")
REPORT = "report.html"
MARK = ".reproduce"


def reproduce(
    study: str | Sequence[str] = "all",
    *,
    output: str | os.PathLike[str],
    full: bool = False,
    plots: bool = True,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Run the papers' studies, and write their figures and claims to `output`/report.html.

    Finished runs are kept in `output`, and a second call goes on from them.

    Args:
        study: `"abo"`, `"gu2015"`, `"gu2009"`, `"komin"`, `"bernard"`, a list of them, or `"all"`.
        full: Whether to use fine grids and long runs, rather than the quick setting.
        plots: Whether the report has figures as well as claims.
        overwrite: Whether `output` may hold another command's result.

    Returns:
        The content of summary.json, with each study's `claims`.
    """
    import matplotlib  # slow to import, as is every study through it

    from meanfield.plotting import style
    from meanfield.studies import report
    from meanfield.studies.study import Study

    names = list(STUDIES) if study == "all" else [study] if isinstance(study, str) else list(study)
    for name in names or [""]:
        require_choice("study", name, STUDIES)
    ours = (Path(output).expanduser() / MARK).exists()
    folder = files.require_free(output, overwrite=overwrite or ours)
    (folder / MARK).touch()
    speaker(progress)(f"Running on {runtime.device_name()}; finished runs are kept in {folder}")
    started, done = time.perf_counter(), []
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the report lists them
        for name in dict.fromkeys(names):
            paper = importlib.import_module(f"meanfield.studies.{name}")
            done.append(Study(name, paper.TITLE, folder / name, full, speaker(progress)))
            paper.run(done[-1])
            if not plots:
                done[-1].figures.clear()
            report.save_figures(done[-1])
            report.write(folder / REPORT, done)
    summary = {
        "period": None,
        "amplitude": None,
        "steps": sum(each.runs for each in done),
        "step_seconds": time.perf_counter() - started,
        "warnings": [] if full else ["These are the quick setting's verdicts; full=true is finer."],
        "claims": {each.name: [claim._asdict() for claim in each.claims] for each in done},
    }
    files.write_json(folder / files.SUMMARY, summary)
    return json.loads(json.dumps(summary))
