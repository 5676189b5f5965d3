"""Arrays that are too large to hold at once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """An array that arrives in pieces along its first axis, so that no host need hold it whole."""

    shape: tuple[int, ...]
    dtype: np.dtype
    parts: Iterator[np.ndarray]

    def fill(self, target: Any, *leading: int) -> None:
        """Write the pieces into `target[leading]`."""
        start = 0
        for part in self.parts:
            target[(*leading, slice(start, start + len(part)))] = part
            start += len(part)

    def whole(self) -> np.ndarray:
        return np.concatenate(list(self.parts))

    def discard(self) -> None:
        """Go through the pieces, as every host must, but keep none."""
        for _ in self.parts:
            pass
