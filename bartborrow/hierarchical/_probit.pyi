import numpy as np
from numpy.typing import NDArray

from bartborrow.hierarchical._gibbs import GibbsSampler

class ProbitSampler(GibbsSampler):
    def __init__(
        self,
        terms: NDArray[np.float64],
        source: NDArray[np.intp],
        n_steps: int,
        coef_scale: float,
        variance_prior: float,
        max_tau2: float,
        seed: NDArray[np.uint64],
    ) -> None: ...

def mirror(error: float, bound: float) -> float: ...
