"""Regenerating the papers."""

import importlib
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meanfield.backend import cache, runtime
from meanfield.core.refusals import require_choice
from meanfield.errors import AccuracyWarning
from meanfield.runs.command import command
from meanfield.runs.progress import speaker
from meanfield.storage import files

STUDIES = ("abo", "gu2015", "gu2009", "komin", "bernard")
LONGEST_FIRST = ("abo", "bernard", "gu2015", "komin", "gu2009")
REPORT = "report.html"
MARK = ".reproduce"


@command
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
    import joblib

    from meanfield.studies import report  # imports Matplotlib, which is slow

    names = list(STUDIES) if study == "all" else [study] if isinstance(study, str) else list(study)
    for name in names or [""]:
        require_choice("study", name, STUDIES)
    ours = (Path(output).expanduser() / MARK).exists()
    folder = files.require_free(output, overwrite=overwrite or ours)
    (folder / MARK).touch()
    speaker(progress)(f"Running on {runtime.device_name()}; finished runs are kept in {folder}")
    started = time.perf_counter()
    done: list[Any] = []
    # Much of a study is compiling, which uses one core. A GPU's memory is left to one process.
    alone = runtime.device().platform != "cpu"
    workers = 1 if alone else min(len(set(names)), joblib.cpu_count())
    jobs = (
        joblib.delayed(_study)(name, folder, full, plots, progress, cache.folder is not None)
        for name in LONGEST_FIRST
        if name in names
    )
    for finished in joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(jobs):
        done = sorted([*done, finished], key=lambda each: STUDIES.index(each.name))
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
    return summary


def _study(name: str, folder: Path, full: bool, plots: bool, progress: bool, cached: bool) -> Any:
    """One paper's finished `Study`. A worker process keeps compiled code if its parent does."""
    import matplotlib

    from meanfield.plotting import style
    from meanfield.studies import report
    from meanfield.studies.study import Study

    if cached:
        cache.enable_cache()
    paper = importlib.import_module(f"meanfield.studies.{name}")
    study = Study(name, paper.TITLE, folder / name, full, progress)
    with matplotlib.rc_context(style.SETTINGS), warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # the report lists them
        paper.run(study)
        study.figures = study.figures if plots else []
        report.save_figures(study)
    return study
