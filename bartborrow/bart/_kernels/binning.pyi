import numpy as np
from numpy.typing import NDArray

def find_bins(values: NDArray[np.float64], cuts: NDArray[np.float64]) -> NDArray[np.uint8]: ...
