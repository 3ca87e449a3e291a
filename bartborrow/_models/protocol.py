"""The protocol of outcome models: all that the trial analysis knows of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.utils import Tags, get_tags

from bartborrow._core.arrays import Floats
from bartborrow._core.stored import record
from bartborrow._core.tables import Data
from bartborrow._core.validation import derive_seeds
from bartborrow._models.base import OutcomeModel
from bartborrow._models.survival.hazard import HazardModel

#: The most values asked of an outcome model in one call (32 MB of draws).
BLOCK_VALUES = 2**22


@record
@dataclass(frozen=True)
class Resampled:
    """A fitted outcome model seen through a resampling of its draws.

    It has no ``predict``, so that means are taken over the resampled draws.
    """

    model: Any
    index: NDArray[np.intp]

    def __getattr__(self, name: str) -> Any:
        if name in ("n_chains", "n_draws"):
            return getattr(self.model, name)
        if not name.endswith("_draws"):
            raise AttributeError(name)
        method = getattr(self.model, name)
        return lambda *arguments: np.asarray(method(*arguments))[self.index]


def _unwrapped(model: Any) -> Any:
    return model.model if isinstance(model, Resampled) else model


def _name(model: Any) -> str:
    return type(_unwrapped(model)).__name__


def is_joint(model: Any) -> bool:
    """Whether a model covers both arms, and so takes the treatment as a column."""
    return all(hasattr(_unwrapped(model), name) for name in ("treatment", "treated", "control"))


def corrections(model: Any, *subgroup: Any) -> dict[str, Floats]:
    """Return what a model adds to each arm's draws to restore its mean, by the arm's name.

    Given a subgroup (X, y, a weight for each row that is 0 outside it, and a generator), return
    what to add on top of that to restore the subgroup's own means. Most models correct nothing.
    """
    if not isinstance(model, OutcomeModel):
        return {}
    return model._subgroup_corrections(*subgroup) if subgroup else model._stored_corrections()


def reweight_corrections(model: OutcomeModel, *weighted_rows: Any) -> None:
    """Have a model restore its means from weighted residuals, given as to `corrections`."""
    model._add_corrections(corrections(model, *weighted_rows))


def model_tags(model: Any) -> Tags | None:
    """Return a model's scikit-learn tags, if it has any."""
    if isinstance(model, type) or not hasattr(model, "__sklearn_tags__"):
        return None
    return get_tags(model)


def is_classifier(model: Any) -> bool:
    """Whether a model's outcome is a class."""
    if hasattr(model, "classes") or hasattr(model, "classes_"):
        return True
    tags = model_tags(model)
    return tags is not None and tags.estimator_type == "classifier"


def check_outcome_model(model: Any, parameter: str) -> None:
    """Refuse an estimator that cannot serve as an arm's outcome model."""
    if isinstance(model, type):
        raise TypeError(f"{parameter} must be an instance: write {model.__name__}().")
    name = type(model).__name__
    missing = [
        member for member in ("source", "fit", "predict_draws") if not hasattr(model, member)
    ]
    if missing:
        raise TypeError(
            f"{parameter} must have source, fit and predict_draws, but {name} lacks "
            f"{' and '.join(missing)}."
        )


def require_member(model: Any, member: str, feature: str) -> None:
    """Refuse a model that lacks an optional member of the protocol."""
    if not hasattr(model, member):
        raise TypeError(
            f"{feature} needs the outcome model's {member}, which {_name(model)} lacks."
        )


def smallest_source(model: Any) -> int | None:
    """Return the fewest rows that a source needs for the model to tell it apart, if any."""
    has_terms = getattr(model, "source_terms", None) is not None
    return None if has_terms else getattr(model, "min_samples_leaf", None)


def configured_clone(model: Any, seed: int, **settings: Any) -> Any:
    """Return an unfitted copy with its own seed, and those of the settings that it takes."""
    model = clone(model, safe=False)
    for name, value in {**settings, "random_state": seed}.items():
        if hasattr(model, name):
            setattr(model, name, value)
    # get_params is slow enough to matter in a simulation, so only a wrapper pays for it.
    if hasattr(model, "get_params") and any(
        hasattr(value, "get_params") or isinstance(value, list) for value in vars(model).values()
    ):
        nested = sorted(name for name in model.get_params() if name.endswith("__random_state"))
        model.set_params(**dict(zip(nested, derive_seeds(seed, len(nested)), strict=True)))
    return model


def checked_draws(model: Any, member: str, X: Data, *arguments: Any) -> Floats:
    """Call a method that returns draws, and check their shape and that they are finite."""
    return _checked(getattr(model, member)(X, *arguments), f"{_name(model)}.{member}", X)


def has_sds_with_draws(model: Any) -> bool:
    """Whether `outcome_sd` is slow by itself, and nearly free beside `predict_draws`."""
    # A subclass that has its own of either must not be bypassed.
    members = "predict_draws", "outcome_sd"
    return all(getattr(type(model), name, None) is getattr(HazardModel, name) for name in members)


def draws_and_sds(model: HazardModel, X: Data) -> tuple[Floats, Floats]:
    """Return both, for such a model."""
    draws, sds = model._draws_and_sds(model._encode_for_draws(X))
    return _checked(draws, f"{_name(model)}.predict_draws", X), sds


def _checked(result: Any, name: str, X: Data) -> Floats:
    draws = np.asarray(result, dtype=np.float64)
    if draws.ndim != 2 or draws.shape[1] != len(X) or len(draws) == 0:
        raise ValueError(
            f"{name} must return shape (n_draws, {len(X)}) for {len(X)} rows; got {draws.shape}."
        )
    if not np.isfinite(draws).all():
        raise ValueError(f"{name} returned NaN or infinite values.")
    return draws


def row_blocks(model: Any, n_rows: int, copies: int = 1) -> Iterator[NDArray[np.intp]]:
    """Split the rows into blocks, such that `copies` of a block's draws fit in one call."""
    n_draws = getattr(model, "n_chains", 1) * getattr(model, "n_draws", 4000)
    size = max(1, BLOCK_VALUES // (n_draws * copies))
    for start in range(0, n_rows, size):
        yield np.arange(start, min(start + size, n_rows))


def mean_survival_draws(model: Any, X: Data, times: Any) -> Floats:
    """Return draws of the mean survival curve of rows from one source, (n_draws, n_times)."""
    if isinstance(model, Resampled):
        return mean_survival_draws(model.model, X, times)[model.index]
    # A subclass that has curves of its own must not be bypassed.
    if getattr(type(model), "survival_draws", None) is HazardModel.survival_draws:
        return np.asarray(model._mean_survival_draws(X, times))
    total: Any = 0.0
    for at in row_blocks(model, len(X), max(np.size(times), 1)):
        draws = model.survival_draws(X.take(at, axis=0), times)
        total += np.reshape(draws, (len(draws), len(at), -1)).sum(axis=1)
    return total / len(X)


def expected_outcome(model: Any, X: Data) -> Floats:
    """Return the posterior mean of each row's expected outcome."""
    if hasattr(model, "predict_proba"):
        return np.asarray(model.predict_proba(X), dtype=np.float64)[:, 1]
    if hasattr(model, "predict") and not is_classifier(model):
        outcome = np.asarray(model.predict(X), dtype=np.float64)
        if outcome.shape != (len(X),) or not np.isfinite(outcome).all():
            raise ValueError(
                f"{type(model).__name__}.predict must give a finite value for each row."
            )
        return outcome
    return np.concatenate(
        [
            checked_draws(model, "predict_draws", X.take(rows, axis=0)).mean(axis=0)
            for rows in row_blocks(model, len(X))
        ]
    )


def log_likelihood_blocks(model: Any, X: Data, y: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Yield the draws of the rows' log-likelihoods, a block of rows at a time."""
    for rows in row_blocks(model, len(X)):
        yield checked_draws(model, "log_likelihood_draws", X.take(rows, axis=0), y[rows])


def log_predictive_density(model: Any, X: Data, y: NDArray[Any]) -> Floats:
    """Return the log of each row's likelihood averaged over the draws."""
    require_member(model, "log_likelihood_draws", "The log score")
    blocks = log_likelihood_blocks(model, X, y)
    return np.concatenate([logsumexp(draws, axis=0) - np.log(len(draws)) for draws in blocks])
