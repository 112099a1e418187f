"""What a finished output tells of the run that made it."""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ... import _checks
from ...readers.gathering import existing
from ...writers.header import FORMAT_VERSION
from ...writers.output import AnyPath, output_format
from ..reading.findings import Findings
from ..reading.scan_file import ScanFile
from .input_identity import PATH_OPTIONS, content_digest, without_paths
from .spelling import as_word

RECIPE_OPTION = "recipe= / --recipe"
AN_ARRAY = {"given": "an array"}  # in place of flats or darks, which are too large to store


@dataclass(frozen=True)
class Record:
    """Version 1 and `save` tell nothing of the input or of how it was read, so those fields may be None."""

    path: Path
    settings: dict[str, Any]
    bins: int
    pixel_size: float
    length_unit: str | None
    output_type: str | None
    value_range: list[float] | None
    input_path: str | None
    input_digest: str | None
    options: dict[str, Any] | None
    findings: dict[str, Any] | None
    job: str | None
    slab_rows: int | None

    @classmethod
    def read(cls, path: AnyPath) -> Self:
        """Raise ValueError for anything that holds no record that this release can read."""
        found = existing(path, RECIPE_OPTION)
        try:
            facts = output_format(os.fspath(path))().read_facts(found)
            if (version := facts["format_version"]) <= FORMAT_VERSION:
                return cls._of(found, facts)
        except PermissionError:
            raise
        except Exception as error:  # each format's library has errors of its own
            raise ValueError(
                f"{RECIPE_OPTION} must be a TIFF, a TIFF series, an HDF5, a Zarr or a PNG that ctl0 wrote; "
                f"{path} holds no record of a run, or a damaged one"
            ) from error
        raise ValueError(
            f"the record in {path} has format version {version}, and this ctl0 reads up to {FORMAT_VERSION}"
        )

    @classmethod
    def _of(cls, path: Path, facts: dict[str, Any]) -> Self:
        scan, run, findings = facts.get("input", {}), facts.get("run", {}), facts.get("findings")
        return cls(
            path=path,
            settings=dict(facts["settings"]),
            bins=int(facts["geometry"]["bins"]),
            pixel_size=_checks.number("pixel_size", facts["pixel_size"], above=0),
            length_unit=facts["length_unit"] or None,
            output_type=facts.get("output_type"),
            value_range=facts.get("range"),
            input_path=scan.get("path"),
            input_digest=scan.get("digest"),
            options=dict(facts["options"]) if "options" in facts else None,
            findings=findings and Findings.from_json(findings).as_json(),
            job=run.get("job"),
            slab_rows=run.get("slab_rows"),
        )

    @property
    def digest(self) -> str:
        """Of all but the places of files."""
        return digest_of({name: value for name, value in vars(self).items() if not name.endswith("path")})

    def options_for(self, input: str) -> dict[str, Any]:
        """The options of `load`. Files that lay in the recorded scan's folder are looked for in this one's."""
        options = dict(self.options or {})
        if isinstance(rows := options.get("rows"), str):
            start, stop = (int(end) if end else None for end in rows.split(":"))
            options["rows"] = slice(start, stop)
        for name in PATH_OPTIONS:
            if isinstance(path := options.get(name), str) and Path(path).is_relative_to(self.input_path or ""):
                options[name] = str(Path(input, Path(path).relative_to(self.input_path or "")))
        return options

    def reopened(self, opener: Callable[..., ScanFile]) -> ScanFile | None:
        """The scan with the recorded corrections, if its content is that of the recorded scan."""
        if self.findings is None:
            return None
        with _checks.collected_warnings() as warnings:
            try:
                scan = opener(self.findings)
            except ValueError:  # another scan need not fit those; a real fault shows when it is opened anew
                return None
        if content_digest(scan) != self.input_digest:
            return None
        for warning in warnings:
            _checks.warn(warning)
        return scan


def digest_of(plain: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:16]


def absolute(path: AnyPath) -> str:
    """As the readers spell it, with no link followed."""
    return os.path.abspath(Path(path).expanduser())  # noqa: PTH100


def stored_options(reading: dict[str, Any], scan: ScanFile) -> dict[str, Any]:
    """The options of `load` as a record holds them: plain values, with paths that hold from any folder."""
    stored: dict[str, Any] = {"rows": ":"}
    for name, value in reading.items():
        if isinstance(value, str | os.PathLike):
            stored[name] = text = os.fsdecode(value)
            if without_paths({name: text}, scan)[name] != text:  # a file, and not an array in the input
                stored[name] = absolute(text)
        elif name in PATH_OPTIONS:
            stored[name] = AN_ARRAY
        else:
            stored[name] = as_word(value) if isinstance(value, slice) else np.asarray(value).tolist()
    return stored
