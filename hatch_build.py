"""Compiles the native library into a wheel, or into the checkout for an editable install."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = "meanfield/backend/native"


class NativeLibrary(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        sources, self._apart = Path(self.root, NATIVE), tempfile.TemporaryDirectory()
        build = runpy.run_path(str(sources / "build.py"))["build"]
        if version == "editable":
            build(sources)
            return
        made = build(Path(self._apart.name))
        build_data["force_include"] |= {str(path): f"{NATIVE}/{path.name}" for path in made}
        if made[0].suffix == ".so":  # it suits any Python, but only this kind of machine
            machine = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"py3-none-{machine}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._apart.cleanup()
