"""Weights from held-out views."""

from typing import Any

from .problem import SliceProblem


def search(problems: list[SliceProblem], settings: dict[str, Any], progress: bool) -> dict[str, Any]:
    return {"lam": 1.0, "max_iterations": 200}
