import numpy as np
from numpy.typing import NDArray

MAX_VARIANCE: float

class GibbsSampler:
    def __init__(
        self,
        data: NDArray[np.float64],
        counts: NDArray[np.float64],
        coef_scale: float,
        variance_prior: float,
        seed: NDArray[np.uint64],
    ) -> None: ...
    def run(self, n_sweeps: int) -> None: ...
    def record(self, coefs: NDArray[np.float64], sigma: NDArray[np.float64], thin: int) -> None: ...
