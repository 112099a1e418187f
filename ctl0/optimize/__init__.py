"""Solvers for a convex smooth f plus λ‖x‖₀. Nothing here knows of CT."""

from .driver import Result, Run, State

__all__ = ["Result", "Run", "State"]
