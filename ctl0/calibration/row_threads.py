"""Work on the rows of a scan in several threads, as if it were done in one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .. import _checks
from .._kernels.threads import for_each

Found = TypeVar("Found")

_NS_PER_RAY = 10  # roughly
_WORTH_THREADS = 2**14  # rays; the work on a smaller row is all Python, which runs in one thread at a time


def for_each_row(work: Callable[[Any], Found], rows: Sequence[Any], rays_in_row: int) -> list[Found]:
    """Return ``work(row)`` of each row. Its warnings are given in the caller's thread, in the rows' order."""

    def with_warnings(row: Any) -> tuple[Found, list[str]]:
        with _checks.collected_warnings() as messages:
            return work(row), messages

    cost_ns = _NS_PER_RAY * rays_in_row * len(rows) if rays_in_row >= _WORTH_THREADS else 0
    results = for_each(with_warnings, rows, cost_ns=cost_ns)
    for _, messages in results:
        for message in messages:
            _checks.warn(message)
    return [found for found, _ in results]
