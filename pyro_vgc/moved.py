"""Pickles name modules, so those that held a pickled class stay importable by their old names."""

import sys

from .family import conditional_map
from .results import diagnostics, result
from .sampling import draws

_OLD_NAMES = {
    "family.frame": conditional_map,
    "inference.diagnostics": diagnostics,
    "inference.draws": draws,
    "inference.result": result,
    "results.draws": draws,
}
sys.modules.update({f"{__package__}.{name}": module for name, module in _OLD_NAMES.items()})
vars(conditional_map)["Frame"] = conditional_map.ConditionalGaussianMap
