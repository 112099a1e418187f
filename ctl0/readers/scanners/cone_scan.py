"""What the makers share: numbered pictures that must fit the settings, and a circular cone beam."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ... import _checks
from ..._checks import Array
from ...scans.options import Options, option
from ..image_folder import images_in, of_one_kind, read_frames
from ..source import Angles, Frames, Source
from .ini import Ini

Views = dict[int, Path]  # by the number in the file's name


def numbered(folders: Iterable[Path], prefixes: Iterable[str], digits: float = math.inf) -> Views:
    """Return the pictures with the first of these prefixes that has any, so without previews and slices.

    Where the settings state the number's `digits`, these tell ``scan1`` + ``0007`` from ``scan`` + ``10007``.
    """
    prefixes = [prefix for prefix in prefixes if prefix]
    for folder in filter(Path.is_dir, folders):
        files = images_in(folder)
        for prefix in prefixes:
            pattern = re.compile(re.escape(prefix) + r"[_ ]?(\d+)", re.IGNORECASE)
            numbers = {path: match[1] for path in files if (match := pattern.fullmatch(path.stem))}
            if found := [path for path, number in numbers.items() if len(number) <= digits]:
                return {int(numbers[path]): path for path in of_one_kind(found)}
    return {}


_MAX_NAMED = 5  # more numbers would bury the message


def require_views(settings: Ini, views: Views, key: str, count: int, first: int) -> list[Path]:
    """Return the `count` files that `key` promises, and the next one if the scanner closed the turn with it.

    The maker counts from `first`, but renamed files may start at 0 or 1.
    """
    promise = f"{settings.path} promises {count} projections ({key.split('/')[1]})"
    if not views:
        raise FileNotFoundError(
            f"{promise}, and no picture of this scan lies beside it; copy the scanner's whole folder"
        )
    if min(views) == 0 or (min(views) == 1 and len(views) >= count):
        first = min(views)
    present = sum(first <= number < first + count for number in views)
    if present < count:
        # The count may be absurd, so look no further than the files go.
        gaps = [number for number in range(first, first + min(count, present + _MAX_NAMED)) if number not in views]
        listed = ", ".join(map(str, gaps[:_MAX_NAMED])) + ", …" * (count - present > _MAX_NAMED)
        raise ValueError(
            f"{promise}, and {count - present} of them are missing: number {listed} of the series of "
            f"{views[min(views)].name}. Copy the folder again"
        )
    if max(views) > first + count:
        raise ValueError(
            f"{promise}, but their numbers run up to {views[max(views)].name}; "
            "the settings are not of this scan, or two scans share a folder"
        )
    return [views[number] for number in sorted(views)]


def sized_frames(settings: Ini, files: list[Path], rows_key: str, bins_key: str) -> Frames:
    """Return the pictures, which must be as large as the settings say: lengths would be wrong otherwise."""
    stated = settings.count(rows_key), settings.count(bins_key)
    frames = read_frames(files, f"{files[0].name} to {files[-1].name}")
    if frames.shape[0] != len(files):
        raise ValueError(f"{frames.name} hold {frames.shape[0]} pages; a scanner writes one view in each file")
    if frames.shape[1:] != stated:
        raise ValueError(
            f"{settings.path} states pictures of {stated[0]} rows and {stated[1]} columns, but {files[0].name} "
            f"has {frames.shape[1]} and {frames.shape[2]}. If they were cropped or binned, correct "
            f"{rows_key.split('/')[1]}, {bins_key.split('/')[1]} and the pixel size there"
        )
    return frames


def helical(settings: Ini, evidence: str) -> ValueError:
    return ValueError(
        f"{settings.path} is of a helical scan ({evidence}), whose heights ctl0 cannot read from it. Put the "
        "pictures in a folder without it, and give --pitch with the angles and the distances, or --vectors"
    )


_SLIGHT_LEAN_DEG = 0.2  # moves a point 300 pixels from the middle by about one
_STEEP_LEAN_DEG = 5  # more is no misalignment, but laminography


def check_lean(settings: Ini, key: str) -> None:
    """The axis may lean towards the source, which a circular cone beam cannot describe."""
    lean = settings.number(key, 0.0)
    stated = f"{settings.path} states that the axis leans towards the source ({key.split('/')[1]}={lean:g})"
    if abs(lean) > _STEEP_LEAN_DEG:
        raise ValueError(
            f"{stated}. Put the pictures in a folder without it, and give --laminography with the other flags"
        )
    if abs(lean) > _SLIGHT_LEAN_DEG:
        _checks.warn(f"{stated}. Unless --laminography corrects that, edges far from the middle may be blurred")


_SQUARE = 0.005  # sides that differ by less than this share are equal


def square_pixel(settings: Ini, width_key: str, height_key: str) -> float:
    """Return a pixel's width. Another height only stretches the volume."""
    width = settings.positive(width_key)
    height = settings.number(height_key, width)
    if abs(height - width) > _SQUARE * width:
        _checks.warn(
            f"{settings.path} states pixels of {width:g} by {height:g}, which are taken as square; "
            f"multiply lengths along the axis by {height / width:.4g}"
        )
    return width


def distances(settings: Ini, axis_key: str, detector_key: str) -> tuple[float, float]:
    """Return how far the axis and the detector are from the source."""
    to_axis, to_detector = settings.positive(axis_key), settings.positive(detector_key)
    if to_detector < to_axis:
        raise settings.wrong(detector_key, f"at least {axis_key.split('/')[1]}, which is {to_axis:g}")
    return to_axis, to_detector


def cone_source(
    maker: str,
    settings: Ini,
    options: Options,
    frames: Frames,
    degrees: Array,
    *,
    angles_file: Path | None = None,
    lengths: tuple[float, float, float],
    center_rows: Sequence[float] = (),
    states_direction: bool = False,
    air_level: float = 0.0,
) -> Source:
    """`lengths` are source to axis, source to detector and a pixel's width, in mm. An air level of 0 is none.

    `center_rows` are the readings of the source's height, the likeliest first.
    """
    geometry = dict(zip(("source_to_axis", "source_to_detector", "bin_size"), lengths, strict=True))
    files = (settings.path, angles_file) if angles_file else (settings.path,)
    is_raw = options.flats is None and options.darks is None  # with these, the air has another level
    source = Source(
        maker,
        frames,
        angles=Angles(degrees, "deg", files[-1].name, files),
        kind="counts",
        geometry={"beam": "cone", **geometry},
        length_unit="mm",
        air_level=air_level if air_level > 0 and is_raw else None,
        files=(settings.path,),
    )
    if center_rows:
        source.geometry["center_row"], *others = dict.fromkeys(center_rows)
        source.geometry["other_center_rows"] = tuple(others)
    if states_direction:
        source.geometry["states_direction"] = True
    return source


def from_both_ends(settings: Ini, key: str, frames: Frames) -> list[float]:
    """Return a stated row as counted from the first stored row, and from the last; none if it is not stated."""
    return [row := settings.number(key), frames.shape[1] - 1 - row] if settings.text(key) else []


def missing_angles(table: Path, listed: int, views: int) -> ValueError:
    return ValueError(
        f"{table} lists {listed} angles for {views} projections; it is cut off or of another scan. "
        f"Copy it again, remove it to use equal steps, or give {option('angles_file')}"
    )
