import numpy as np
from numpy.typing import NDArray

def accumulate(
    factors: NDArray[np.float64],
    design: NDArray[np.float64],
    y: NDArray[np.float64],
    source: NDArray[np.intp],
) -> None: ...
def linear_predictor(
    coefs: NDArray[np.float64], design: NDArray[np.float64], source: NDArray[np.intp]
) -> NDArray[np.float64]: ...
