"""bartz and stochtree behind one small interface. They are imported only when used."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Bartz:
    """bartz at its defaults, or one chain of `sweeps` = (burn-in, kept).

    Its four default chains run one after another, which is much faster on one core.
    """

    def __init__(self, sweeps: tuple[int, int] | None = None) -> None:
        self.settings: dict[str, Any] = {"printevery": None, "pbar": False, "num_chains": None}
        self.n_chains = 1 if sweeps else 4
        if sweeps:
            self.settings |= {"n_burn": sweeps[0], "n_save": sweeps[1]}

    def fit(self, X: Floats, y: Floats) -> "Bartz":
        import bartz
        import jax

        data = X.T.astype(np.float32), y.astype(np.float32)
        self.chains = [bartz.Bart(*data, seed=i, **self.settings) for i in range(self.n_chains)]
        jax.block_until_ready(jax.tree.leaves(self.chains))
        return self

    def predict_draws(self, X: Floats) -> Floats:
        columns = X.T.astype(np.float32)
        return np.concatenate(
            [chain.predict(columns, kind="mean_samples") for chain in self.chains]
        )

    @property
    def sigma_(self) -> Floats:
        return np.concatenate([np.ravel(chain.get_error_sdev()) for chain in self.chains])


class Stochtree:
    """stochtree at its defaults, or one chain of `sweeps` = (burn-in, kept) from bare roots."""

    def __init__(self, sweeps: tuple[int, int] | None = None) -> None:
        self.settings: dict[str, Any] = {"general_params": {"random_seed": 0, "num_threads": 1}}
        if sweeps:
            self.settings |= {"num_gfr": 0, "num_burnin": sweeps[0], "num_mcmc": sweeps[1]}

    def fit(self, X: Floats, y: Floats) -> "Stochtree":
        from stochtree import BARTModel

        self.model = BARTModel()
        self.model.sample(X, y, **self.settings)
        return self

    def predict_draws(self, X: Floats) -> Floats:
        return self.model.predict(X, terms="y_hat").T

    @property
    def sigma_(self) -> Floats:
        return np.sqrt(self.model.global_var_samples)
