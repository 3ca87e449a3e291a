"""Runs many fits of an analysis side by side."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from joblib.parallel import get_active_backend
from sklearn.utils.parallel import Parallel, delayed

from bartborrow._core.validation import check_n_jobs
from bartborrow.effect._estimator import ExternalControlEffect
from bartborrow.effect._outcome_model import check_verbose

Result = TypeVar("Result")


def run_fits(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_tasks: int,
    *,
    n_jobs: int | None,
    verbose: int,
    description: str,
) -> list[Result]:
    """Return ``function(*task)`` for each task, in order. Tasks must bring their own seeds."""
    # The multiprocessing backend cannot hand over results as they come.
    streams = getattr(get_active_backend(prefer="threads")[0], "supports_return_generator", False)
    results = Parallel(
        n_jobs=n_jobs, prefer="threads", return_as="generator" if verbose and streams else "list"
    )(delayed(function)(*task) for task in tasks)
    if verbose:
        from tqdm.auto import tqdm  # slow to import, and it may warn in a notebook

        results = tqdm(results, total=n_tasks, desc=description, unit="fit")
    return list(results)


def check_analysis(model: Any, n_jobs: Any, verbose: Any) -> None:
    """Check the arguments that every function which refits an analysis takes."""
    if not isinstance(model, ExternalControlEffect):
        raise TypeError(
            "model must be an ExternalControlEffect, which names the treatment and source columns; "
            f"got {type(model).__name__}."
        )
    check_n_jobs(n_jobs)
    check_verbose(verbose)
