"""The versions of everything that can change a result."""

import functools
import importlib.metadata
import platform

PACKAGES = ("meanfield", "jax", "jaxlib", "equinox", "numpy", "scipy", "xarray", "h5py")


@functools.cache
def version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in PACKAGES}
