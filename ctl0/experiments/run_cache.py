"""Finished runs on disk, so that a long table resumes.

Version 1 is the folder ``v1``, with a file ``KEY.npz`` for each result. KEY is the fingerprint of all that the
result depends on, ctl0's own code among it. A file holds named arrays and no pickle.
"""

import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .fingerprints import fingerprint, fingerprint_of_ctl0

FORMAT_VERSION = 1

Record = dict[str, Any]


class RunCache:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"cache must be the path of a folder, got {folder!r}")
        self._folder = Path(folder, f"v{FORMAT_VERSION}")
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(f"cache must be a folder that can be written; got {folder} ({error.strerror})") from None

    def remembered(self, key: object, compute: Callable[[], Record]) -> Record:
        path = self._folder / f"{fingerprint((fingerprint_of_ctl0(), key))}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # absent, or damaged
            pass
        record = compute()
        partial = path.with_name(f".{uuid.uuid4().hex}.npz")
        try:
            np.savez(partial, **record)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        return record
