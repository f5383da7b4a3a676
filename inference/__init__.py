"""Inference as pure functions of arrays, to build models with. docs/parts.md describes them.

The public names are those of `__init__.pyi`. The subpackages behind them may change in any release.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
