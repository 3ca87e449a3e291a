import numpy as np
from numpy.typing import NDArray

def sample(
    distribution: str, seed: NDArray[np.uint64], size: int, parameter: float = 0
) -> NDArray[np.float64]: ...
