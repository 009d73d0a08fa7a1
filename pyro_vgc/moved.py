"""Pickles name modules, so those that held a pickled class stay importable by their old names."""

import sys

from .results import diagnostics, draws, result

for _module in (diagnostics, draws, result):
    sys.modules[_module.__name__.replace(".results.", ".inference.")] = _module
