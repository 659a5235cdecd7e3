"""FFTW, imported without the Dask adapter that it would otherwise load wherever Dask is."""

import sys
from typing import Any

__all__ = ["pyfftw"]

# The adapter is never used, and takes a tenth of a short command's time.
_modules: dict[str, Any] = sys.modules
_hide = "dask" not in _modules
if _hide:
    _modules["dask"] = None
try:
    import pyfftw
finally:
    if _hide:
        del _modules["dask"]
