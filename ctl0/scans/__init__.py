"""Files and counts in, line integrals and a geometry out."""

import lazy_loader

# Lazy, so that reconstructing an array does not import the readers.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
