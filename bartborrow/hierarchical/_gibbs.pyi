import numpy as np
from numpy.typing import NDArray

class GibbsSampler:
    @property
    def n_pools(self) -> int: ...
    def __init__(
        self,
        data: NDArray[np.float64],
        counts: NDArray[np.float64],
        separate: bool,
        coef_scale: float,
        variance_prior: float,
        max_tau2: float,
        seed: NDArray[np.uint64],
    ) -> None: ...
    def run(self, n_sweeps: int) -> None: ...
    def record(self, coefs: NDArray[np.float64], sigma: NDArray[np.float64], thin: int) -> None: ...
