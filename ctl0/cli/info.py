from typing import Any

from .reading import Input, with_reading_flags


@with_reading_flags
def info(input: Input, **reading: Any) -> None:
    """Show what a scan file holds, and what would be done to it."""
    from ..scans import describe

    print(describe(input, **reading))
