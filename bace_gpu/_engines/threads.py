"""The engines that run one model on each thread."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from . import Merges, Model, Stop

Flag = NDArray[np.bool_]  # one element, which compiled code can poll
Solver = Callable[[Model, Stop, Flag], Merges]  # which returns early once its flag is set
