"""A frame of scores in each of the formats."""

from abc import ABC, abstractmethod

import pandas as pd

from .markup import HTML, LATEX, MARKDOWN, Markup, csv_text
from .tables import format_table


class Tabular(ABC):
    def __init__(self, description: str, formulas: bool) -> None:
        self._description, self._formulas = description, formulas

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...

    def to_csv(self) -> str:
        """Return `to_frame` as CSV. A name that a spreadsheet would run as a formula gets a leading ``'``."""
        frame, texts = self.to_frame(), ["method", "phantom", "geometry", "tuned"]
        frame[texts] = frame[texts].map(csv_text)
        return frame.to_csv(index=False, float_format="%.10g", lineterminator="\n")

    def to_markdown(self, *, layout: str = "long") -> str:
        """Return a pipe table, with its caption beneath."""
        return self._formatted(MARKDOWN, layout)

    def to_html(self, *, layout: str = "long") -> str:
        """Return an HTML table with the best scores in bold."""
        return self._formatted(HTML, layout)

    def to_latex(self, *, layout: str = "long") -> str:
        """Return a ``table`` environment with the best scores in bold. It needs only ``booktabs``."""
        return self._formatted(LATEX, layout)

    def _formatted(self, markup: Markup, layout: str) -> str:
        markup = markup.with_formulas() if self._formulas else markup
        return format_table(self.to_frame(), self._description, markup, layout)

    def __repr__(self) -> str:
        return self.to_markdown()

    def _repr_html_(self) -> str:
        return self.to_html()
