"""The names by which pickles of earlier releases ask for classes that have since moved.

A pickle stores each class as a module and a name. When you move or rename a class that a public
result holds, add its old place here. If the old module still exists, end it with the line
`keep_old_names(__name__)`; otherwise add it to `_REMOVED`.
"""

import pkgutil
import sys
from types import ModuleType

_MOVED = {
    "bace_gpu._bootstrap:_UnitSampler": "bace_gpu._data.bootstrap:BlockSampler",
    "bace_gpu._data.bootstrap:UnitSampler": "bace_gpu._data.bootstrap:BlockSampler",
    "bace_gpu._hierarchy:Record": "bace_gpu._trees.tree:Record",
    "bace_gpu._multinomial:RowSampler": "bace_gpu._data.multinomial:RowSampler",
}
_REMOVED = "bace_gpu._bootstrap", "bace_gpu._hierarchy", "bace_gpu._multinomial"


def keep_old_names(module: str) -> None:
    """Let a module, or an empty one in its place, give the classes that it once held."""

    def find(name: str) -> object:
        if (old := f"{module}:{name}") not in _MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(_MOVED[old])

    vars(sys.modules.setdefault(module, ModuleType(module)))["__getattr__"] = find


for _module in _REMOVED:
    keep_old_names(_module)
