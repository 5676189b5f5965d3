"""Finding what an earlier run left in a folder, and making sure that it is the same run."""

import contextlib
import json
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from meanfield.errors import InputError
from meanfield.storage import checkpoints, files
from meanfield.storage.checkpoints import Checkpoint

FREE = ("time.end", "time.earlier_ends", "devices")
"""The keys that may differ from the earlier run's."""


class Earlier:
    """The run that `resume=true` goes on from. Without one, every method changes nothing."""

    def __init__(self, command: str, folder: Path | None, checkpoint: Checkpoint | None):
        self.folder, self.checkpoint = folder, checkpoint
        self._attributes: Mapping[str, Any] = {}
        if folder is not None and (checkpoint or (folder / files.RESULT).exists()):
            with files.read_result(folder) as data:
                self._attributes = data.attrs
            require_equal({"command": data.attrs["command"]}, {"command": command}, folder)
        self._config = json.loads(self._attributes.get("config", "{}"))

    def setting(self, key: str, given: Any) -> Any:
        """`given`, or else the earlier value: a default may depend on the end."""
        return _flat(self._config).get(key) if given is None else given

    def ends(self, end: float) -> list[float]:
        """Where the run has ended before. Steps landed there, and it was saved."""
        span = self._config.get("time", {})
        if end < span.get("end", 0):
            raise InputError(
                f"time.end={end:g} is before the end of the run in {self.folder}; "
                f"give {span['end']:g} or more."
            )
        return [t for t in (*span.get("earlier_ends", ()), span.get("end", end)) if t < end]

    def require_same(self, header: xr.Dataset, free: Collection[str] = ()) -> None:
        if not self._attributes:
            return
        old, new = (
            _flat(json.loads(attributes["config"]))
            for attributes in (self._attributes, header.attrs)
        )
        if "time.snapshots" in new:
            new["time.snapshots"] = [t for t in new["time.snapshots"] if t <= old["time.end"]]
        require_equal(old, new, self.folder, free=(*FREE, *free))

    def finished(self, end: float) -> bool:
        """Whether there is nothing left to do."""
        if self.folder is None or self._attributes.get("status") != "finished":
            return False
        return self._config["time"]["end"] == end and (self.folder / files.SUMMARY).exists()


@contextlib.contextmanager
def earlier_run(command: str, output: Any, *, resume: bool) -> Iterator[Earlier]:
    if resume and output is None:
        raise InputError("resume=true needs the output folder of the run.")
    folder = Path(output).expanduser() if resume else None
    found = folder is not None and checkpoints.exists(folder)
    with checkpoints.opened(folder) if found and folder else contextlib.nullcontext() as checkpoint:
        yield Earlier(command, folder, checkpoint)


def require_equal(
    old: Mapping[str, Any], new: Mapping[str, Any], folder: Path | None, free: Collection[str] = ()
) -> None:
    """Refuse to resume a run whose configuration has changed, in any key that is not `free`."""
    was, now = _flat(old), _flat(new)
    if keys := [key for key in was | now if key not in free and was.get(key) != now.get(key)]:
        changes = ", ".join(
            f"{key} was {was.get(key)} and is now {now.get(key)}" for key in keys[:3]
        )
        raise InputError(
            f"resume=true needs the settings of the run in {folder}, but {changes}; "
            "restore them, or choose another output."
        )


def _flat(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat |= _flat(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat
