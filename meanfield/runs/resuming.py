"""Finding what an earlier run left in a folder, and making sure that it is the same run."""

import dataclasses
import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from meanfield.core.timeline import Schedule
from meanfield.errors import InputError
from meanfield.runs.changes import require_same_contents, require_unchanged
from meanfield.storage import files, reading
from meanfield.storage.checkpoints import Checkpoint

FREE = ("time.end", "time.earlier_ends", "time.lands_on_jumps", "time.forcing_step", "devices")
"""The keys that may differ from the earlier run's."""


class Earlier:
    """The run that `resume=true` goes on from. Without one, every method changes nothing."""

    def __init__(self, command: Callable, folder: Path | None, checkpoint: Checkpoint | None):
        self._command, self.folder, self.checkpoint = command, folder, checkpoint
        self._attributes: dict[str, Any] = {}
        facts = checkpoint.facts if checkpoint else {}
        if folder is not None and (facts.get("saves") or (folder / files.RESULT).exists()):
            with reading.read_result(folder) as data:
                self._attributes = dict(data.attrs)
        if not facts.get("saves"):
            # Chunks of replicas save nothing until the last, so a result may be another run's.
            self._attributes |= facts.get("header", {})
        if checkpoint and not self._attributes:
            self.checkpoint = None  # as release 0.1 left them: its settings cannot be checked
        was = self._attributes.get("command", command.__name__)
        if folder is not None and (folder / files.SETTINGS).exists() and files.is_taken(folder):
            was = json.loads((folder / files.SETTINGS).read_text())["command"]  # perhaps unfinished
        require_unchanged({"command": was}, {"command": command.__name__}, command, {}, folder)
        self._config = json.loads(self._attributes.get("config", "{}"))

    def setting(self, key: str, given: Any) -> Any:
        """`given`, or else the earlier value: a default may depend on the end."""
        section, name = key.split(".")
        return self._config.get(section, {}).get(name) if given is None else given

    def lacks(self, key: str) -> bool:
        """Whether there is an earlier run, from a release without this `key`."""
        return bool(self._config) and self.setting(key, None) is None

    def continued(self, schedule: Schedule, *kept: str) -> Schedule:
        """The `schedule` with the earlier ends, and the earlier values of the `kept` defaults."""
        span, end = self._config.get("time", {}), schedule.end
        if end < span.get("end", 0):
            raise InputError(
                f"time.end={end:g} is before the end of the run in {self.folder}; "
                f"give {span['end']:g} or more."
            )
        ends = [t for t in (*span.get("earlier_ends", ()), span.get("end", end)) if t < end]
        values = {name: self.setting(f"time.{name}", getattr(schedule, name)) for name in kept}
        values["lands_on_jumps"] = span.get("lands_on_jumps", not span)
        values["forcing_step"] = span.get("forcing_step") if span else schedule.forcing_step
        return dataclasses.replace(schedule, earlier_ends=ends, **values)

    def require_same(
        self, header: xr.Dataset, arguments: Mapping[str, Any], free: Collection[str] = ()
    ) -> None:
        """Refuse the run that has this `header` and these `arguments`, if it is another one."""
        if not self._config:
            return
        config = json.loads(header.attrs["config"])
        if snapshots := config["time"].get("snapshots"):
            config["time"]["snapshots"] = [t for t in snapshots if t <= self._config["time"]["end"]]
        require_unchanged(
            self._config, config, self._command, arguments, self.folder, (*FREE, *free)
        )
        stored = json.loads(self._attributes.get("contents", "null"))
        require_same_contents(stored, json.loads(header.attrs["contents"]), self.folder)

    def finished(self, end: float) -> bool:
        """Whether there is nothing left to do."""
        if self.folder is None or self._attributes.get("status") != "finished":
            return False
        return self._config["time"]["end"] == end and (self.folder / files.SUMMARY).exists()
