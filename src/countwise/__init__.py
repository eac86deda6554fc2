"""Statistics on raw count matrices in AnnData."""

import lazy_loader

__version__ = "0.3.0"

# Lazy, so that `countwise --help` loads neither numba nor scanpy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
