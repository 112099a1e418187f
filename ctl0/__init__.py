"""CT reconstruction from few or noisy views.

Start with `reconstruct`. Every name is imported on first use, so that ``import ctl0`` is quick.
"""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed once, in __init__.pyi, which type checkers read too.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
