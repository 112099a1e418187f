"""Arguments that take one value, a list of them, or a dict that names them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Default:
    """A default that reads as its plain value, and can still be told from the same value given."""

    @staticmethod
    def of(value: object) -> Any:
        return type("Default", (Default, type(value)), {})(value)


def one_or_more(name: str, given: Any, check: Callable[[str, Any], T]) -> list[T]:
    """Return the distinct checked values, in their order."""
    return list(dict.fromkeys(check(name, value) for value in listed(name, given)))


def named(name: str, given: Any, default_name: Callable[[Any], str]) -> dict[str, Any]:
    """Return the values by name. A name is one line of text."""
    if isinstance(given, Mapping):
        pairs = listed(name, given.items())
    else:
        values = [given] if isinstance(given, np.ndarray) else listed(name, given)
        pairs = [(default_name(value), value) for value in values]
    result = {}
    for label, value in pairs:
        line = "".join(letter if letter.isprintable() else " " for letter in str(label)).strip()
        if not line or line in result:
            raise ValueError(
                f"the name {line!r} in {name} is blank or repeated; pass a dict that names each entry"
            )
        result[line] = value
    return result


def listed(name: str, given: Any) -> list[Any]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} is empty; it needs at least one value")
    return values
