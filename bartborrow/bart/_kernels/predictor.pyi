from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

RULE_LAYOUT: tuple[int, int, int, int, int]

class Evaluator:
    def __init__(
        self,
        forest: Sequence[NDArray[Any]],
        bins: NDArray[np.uint8],
        n_rows: int,
        n_intervals: int = 1,
        time_column: int = -1,
        time_cuts: Sequence[float] = (),
    ) -> None: ...
    def write(self, out: NDArray[np.float64], step: float = 1, offset: float = 0) -> None: ...

def lone_sums(forest: Sequence[NDArray[Any]], bins: NDArray[np.uint8]) -> NDArray[np.int64]: ...
def look_up(values: NDArray[np.float64], table: NDArray[np.float64], reach: float) -> None: ...
def add_linear(
    draws: NDArray[np.float64], coefficients: NDArray[np.float64], design: NDArray[np.float64]
) -> None: ...
