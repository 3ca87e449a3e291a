from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_LEAVES: int
TREE_BYTES: int

_Stored = tuple[NDArray[np.uint8], NDArray[np.int32], NDArray[np.uint8], NDArray[np.int32]]

class Sampler:
    def __init__(self, rows: Any, prior: Any, n_trees: int, seed: NDArray[np.uint64]) -> None: ...
    def run(
        self, n_sweeps: int, moves: tuple[float, float, bool], first_kept: int = -1, thin: int = 1
    ) -> NDArray[np.float64]: ...
    def store_prior_trees(self, n_shapes: int) -> None: ...
    def take_stored(self) -> _Stored: ...
    def take_terms(self) -> NDArray[np.float64]: ...
    def state(self) -> tuple[_Stored, NDArray[np.uint64], NDArray[np.float64]]: ...
    def restore(
        self,
        forest: Sequence[NDArray[Any]],
        generator: NDArray[np.uint64],
        parameters: NDArray[np.float64],
    ) -> None: ...
