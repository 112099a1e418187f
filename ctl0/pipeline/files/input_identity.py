"""Knowing an input again: at a glance by its files' sizes and times, and for sure by their content."""

import glob
import hashlib
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..._kernels.threads import thread_count
from ...writers.output import Output
from ...writers.spans import Span, crc_of
from ..reading.scan_file import ScanFile

# Each may be a path, or the name of an array in the input. A mask is held by its content from the start.
PATH_OPTIONS = ("angles_file", "flats", "darks", "vectors")
FROM_FILES = "input file"

_SEGMENT_BYTES = 2**24  # so that threads share one large file too


def stamp(scan: ScanFile, output: Output) -> str:
    """A digest of each file's size, time and place. Places count from the output, so both can move together.

    Versions 1 and 2 of the state knew their input by this alone, so it must stay as it is.
    """
    digest = hashlib.sha256()
    for file in scan.files:
        path = Path(file).resolve()
        place = os.path.relpath(path, output.path.parent) if path.drive == output.path.drive else path
        status = path.stat()
        digest.update(ascii((str(place), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def content_digest(scan: ScanFile) -> str:
    """A digest of every byte of the files, in their order. It does not depend on their names, places or times."""
    files = [(path, path.stat().st_size) for path in scan.files]
    segments = [
        Span(path, start, start + _SEGMENT_BYTES if start + _SEGMENT_BYTES < size else None)
        for path, size in files
        for start in range(0, size, _SEGMENT_BYTES)
    ]
    pool = ThreadPoolExecutor(thread_count())
    try:
        checksums = list(pool.map(crc_of, ([segment] for segment in segments)))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C must not wait for the rest
    # In a folder, a picture's name says whether it is a view or a flat.
    return hashlib.sha256(
        ascii((scan.geometry.views, [size for _, size in files], checksums)).encode()
    ).hexdigest()


def without_paths(options: dict[str, Any], scan: ScanFile) -> dict[str, Any]:
    """The options with each path told as its place among the scan's files, since those count by their content."""
    told = dict(options)
    for name in PATH_OPTIONS:
        if isinstance(text := options.get(name), str):
            # Spelled out as the readers do it, with no link followed.
            named = {os.path.abspath(os.path.expanduser(path)) for path in [text, *glob.glob(text)]}  # noqa: PTH100, PTH111, PTH207
            numbers = [k for k, file in enumerate(scan.files, 1) if named & {str(file), str(file.parent)}]
            if numbers:
                told[name] = f"{FROM_FILES} {numbers[0]}" + f" to {numbers[-1]}" * (len(numbers) > 1)
    return told
