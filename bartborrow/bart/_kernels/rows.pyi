import numpy as np
from numpy.typing import NDArray

def available() -> list[str]: ...
def current() -> str: ...
def use(name: str) -> None: ...
def run_pass(
    residuals: NDArray[np.int32],
    weights: NDArray[np.float32] | None,
    update_rows: NDArray[np.uint32],
    deltas: NDArray[np.int32],
    sum_rows: NDArray[np.uint32],
    shift: int | None = None,
    repeats: int = 1,
    disjoint: range = ...,
) -> NDArray[np.int64]: ...
def measure(values: NDArray[np.int32], shift: int) -> tuple[int, int, int, int]: ...
def split(
    bins: NDArray[np.uint8],
    parent: NDArray[np.uint32],
    cut: int = 0,
    missing_left: bool = False,
    subset: NDArray[np.uint8] | None = None,
) -> tuple[NDArray[np.uint32], NDArray[np.uint32], int]: ...
def intersect(
    chosen: NDArray[np.uint32], parent: NDArray[np.uint32]
) -> tuple[NDArray[np.uint32], int]: ...
