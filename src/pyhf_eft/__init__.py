"""Confidence sets and limits with the right coverage for EFT fits in pyhf."""

import lazy_loader

# Importing pyhf takes a second, so names load on first use and `--help` answers at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
