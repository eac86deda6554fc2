from . import datasets, io, pl, pp, stats, tl

__version__: str
__all__ = ["datasets", "io", "pl", "pp", "stats", "tl"]
