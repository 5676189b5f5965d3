"""The finished parts of a command that has no checkpoint, so that `resume=true` need not redo them.

Such a command starts again from the top, and is handed each part that it asks for a second time.
"""

import contextlib
import hashlib
import json
import shutil
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from meanfield.errors import MeanfieldError
from meanfield.runs.changes import require_unchanged
from meanfield.runs.job import Output, require_resumable
from meanfield.storage import files, layout

Part = dict[str, Any]
"""Arrays by name."""


class Journal:
    """Without an `output` it keeps nothing."""

    def __init__(self, output: Output = None, *, overwrite: bool = False, resume: bool = False):
        require_resumable(output, resume=resume)
        self._output, self._overwrite, self._resume = output, overwrite, resume
        self._folder: Path | None = None

    def earlier(self, key: str) -> Any:
        """Return a setting of the run that is being resumed, or `None`."""
        noted = Path(self._output or "").expanduser() / files.SETTINGS
        return json.loads(noted.read_text()).get(key) if self._resume and noted.exists() else None

    def begin(
        self, command: Callable, header: xr.Dataset, say: Callable[[str], None], **more: Any
    ) -> bool:
        """Claim the output for the run of this `header` and `more`; or say that it is finished."""
        if self._output is None:
            return False
        settings = {"command": command.__name__} | json.loads(header.attrs["config"]) | more
        settings = json.loads(json.dumps(settings, default=layout.plain))
        folder = Path(self._output).expanduser()
        noted, parts = folder / files.SETTINGS, folder / files.PARTS
        if self._resume and noted.exists():
            require_unchanged(json.loads(noted.read_text()), settings, command, {}, folder)
            if (folder / files.SUMMARY).exists():
                return True
            say(f"Resuming with the {len(list(parts.glob('*.npz'))):,} finished parts in {parts}")
        else:
            files.require_free(self._output, overwrite=self._overwrite)
            shutil.rmtree(parts, ignore_errors=True)
            # An old result stays until there is a new one, but must not pass for this run's.
            for mark in (files.SUMMARY, files.REQUEST):
                (folder / mark).unlink(missing_ok=True)
            files.write_json(noted, settings)
        parts.mkdir(exist_ok=True)
        self._folder, self._settings = folder, settings
        return False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: object) -> None:
        if self._folder and error is None:  # writing the result has cleared the folder
            files.write_json(self._folder / files.SETTINGS, self._settings)
        elif self._folder and isinstance(error, MeanfieldError):  # it would only come again
            shutil.rmtree(self._folder / files.PARTS, ignore_errors=True)
            (self._folder / files.SETTINGS).unlink(missing_ok=True)

    def kept(self, name: str, inputs: Any, compute: Callable[[], Part]) -> Part:
        """`compute()`, or what it gave before for these `inputs`, which are numbers and arrays."""
        if self._folder is None:
            return compute()
        path = self._folder / files.PARTS / f"{name}-{digest(inputs)}.npz"
        with (
            contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
            path.open("rb") as file,
        ):
            return dict(np.load(file))
        part = compute()
        with files.replacing(path) as temporary, temporary.open("wb") as stream:
            np.savez(stream, **part)
        return part


def digest(values: Any) -> str:
    """Of numbers and arrays, or of lists and dictionaries of them."""
    if isinstance(values, Mapping):
        values = list(values.values())
    if isinstance(values, list | tuple):
        content = "".join(map(digest, values)).encode()
    else:
        content = b"" if values is None else np.asarray(values).tobytes()
    return hashlib.sha256(content).hexdigest()[:20]
