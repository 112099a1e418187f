"""How each format keeps text as text, and lays out a grid of cells."""

import html
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace

import pandas as pd
from pandas.io.formats.style import Styler
from tabulate import tabulate

from ..plots.summary import NO_MATH


@dataclass(frozen=True)
class Grid:
    """Cells that are already marked up. `align` has "l" or "r" for each column."""

    header: list[str]
    rows: list[list[str]]
    align: str
    caption: str
    has_formulas: bool = False


@dataclass(frozen=True)
class Markup:
    escape: Callable[[str], str]
    render: Callable[[Grid], str]
    bold: Callable[[str], str] | None = None
    power_of_ten: Callable[[str], str] = str
    formula: Callable[[str], str] = str

    def with_formulas(self) -> "Markup":
        """The same format, in which what stands between two $ is mathematics."""

        def escape(text: str) -> str:
            parts = re.split(r"(\$[^$]+\$)", text)
            return "".join((self.formula if index % 2 else self.escape)(part) for index, part in enumerate(parts))

        return replace(self, escape=escape, render=lambda grid: self.render(replace(grid, has_formulas=True)))


def csv_text(text: str) -> str:
    """Keep a spreadsheet from running the text as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _escape_markdown(text: str) -> str:
    # Not every Markdown takes a backslash before the characters of HTML.
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", html.escape(text, quote=False))


def _markdown_formula(formula: str) -> str:
    """These would end a cell or begin a tag."""
    for symbol, command in ((r"\|", r"\Vert "), ("|", r"\vert "), ("<", r"\lt "), (">", r"\gt ")):
        formula = formula.replace(symbol, command)
    return formula.replace(" $", "{}$")


def _render_markdown(grid: Grid) -> str:
    align = [{"l": "left", "r": "right"}[side] for side in grid.align]
    table = tabulate(grid.rows, grid.header, tablefmt="pipe", colalign=align, disable_numparse=True)
    return f"{table}\n\n{grid.caption}\n"


def _styler(grid: Grid) -> Styler:
    # Columns go by number, since a user's name may repeat a heading.
    styler = Styler(pd.DataFrame(grid.rows), uuid="ctl0", cell_ids=False, caption=grid.caption)
    return styler.hide(axis="index").format(str).format_index(grid.header.__getitem__, axis="columns")


def _render_html(grid: Grid) -> str:
    caption = {"selector": "caption", "props": "caption-side: bottom; text-align: left"}
    attributes = "" if grid.has_formulas else f'class="{NO_MATH}"'
    return _styler(grid).set_table_styles([caption]).to_html(table_attributes=attributes)


_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi "
    "psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_IN_MATH = {
    **dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", (rf"\{name}" for name in _GREEK.split()), strict=True)),
    **{symbol: f"_{digit}" for digit, symbol in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{symbol: f"^{digit}" for digit, symbol in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{"±": r"\pm", "×": r"\times", "≤": r"\le", "≥": r"\ge", "≈": r"\approx", "∞": r"\infty", "ℓ": r"\ell"},
    **{"−": "-", "†": r"^\dagger", "‡": r"^\ddagger", "°": r"^\circ"},
}
_LATEX = {
    **{symbol: rf"\{symbol}" for symbol in "&%$#_{}"},
    **{symbol: f"${command}$" for symbol, command in _IN_MATH.items()},
    # After a line break LaTeX would read these as its arguments.
    **{symbol: f"{{{symbol}}}" for symbol in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}


def _escape_latex(text: str) -> str:
    escaped = unicodedata.normalize("NFC", text).translate(str.maketrans(_LATEX))
    return re.sub("-(?=-)", "-{}", escaped)


def _render_latex(grid: Grid) -> str:
    return _styler(grid).to_latex(column_format=grid.align, hrules=True, position_float="centering")


def _latex_power_of_ten(number: str) -> str:
    mantissa, _, exponent = number.partition("e")
    return rf"${mantissa}\times10^{{{int(exponent)}}}$" if exponent else number


# Markdown is read in terminals too, where stars would only hide the numbers.
MARKDOWN = Markup(_escape_markdown, _render_markdown, formula=_markdown_formula)
HTML = Markup(html.escape, _render_html, "<b>{}</b>".format, formula=html.escape)
LATEX = Markup(_escape_latex, _render_latex, r"\textbf{{{}}}".format, _latex_power_of_ten)
