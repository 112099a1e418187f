"""Solvers for a convex smooth f plus λ‖x‖₀. Nothing here knows of CT. Start with `minimize`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
