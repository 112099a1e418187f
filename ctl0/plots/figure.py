"""What all figures share."""

import os
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.text import Text

from ..geometry.canvas import new_figure as new_figure
from ..geometry.canvas import to_png as to_png


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as a formula."""
    return text.replace("$", r"\$")


def with_formulas(figure: Figure) -> Figure:
    """Undo `literal` in all of a figure's texts."""
    for text in figure.findobj(Text):
        text.set_text(text.get_text().replace(r"\$", "$"))
    return figure


def check_figure_path(path: str | os.PathLike[str]) -> Path:
    """Refuse, before the work starts, a path to which no figure can be saved."""
    path = Path(path)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"a figure's name must end in .png, .pdf or .svg, got {path}")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {path.parent}")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise OSError(f"cannot save {path}: it is a folder, or its folder is read-only")
    return path


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write the figure whole or not at all, over any older one."""
    path = check_figure_path(path)
    partial = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        figure.savefig(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
