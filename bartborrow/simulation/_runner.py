"""Running the replicates of any study."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn import config_context, get_config

from bartborrow._core.validation import check_integer, check_n_jobs, draw_entropy

from ._attempt import Attempt
from ._checkpoint import Checkpoint
from ._results import Results

# Takes a replicate's seed, and returns one attempt for each case, with n_values numbers in each.
Study = Callable[[int], Sequence[Attempt]]


def run_replicates(
    study: Study,
    shape: tuple[int, int, int],
    *,
    settings: Mapping[str, Any],
    checkpoint: str | os.PathLike[str] | None,
    n_jobs: int | None,
    random_state: Any,
    verbose: int,
) -> Results:
    """Run a study of shape (n_replicates, n_cases, n_values), or the part of it not yet saved.

    ``settings`` is all that decides the study's values, apart from the seed. A replicate's seed
    depends only on ``random_state`` and its number, so neither the backend nor the length of the
    run can change its result.
    """
    from tqdm.auto import tqdm  # slow to import, and it may warn in a notebook

    check_n_jobs(n_jobs)
    if not isinstance(verbose, bool):
        check_integer(verbose, "verbose", 0)
    n_replicates = shape[0]
    entropy = draw_entropy(random_state)
    results = Results.empty(entropy, shape)
    store = None
    if checkpoint is not None:
        # An unseeded run takes its seed from the checkpoint, or it could never resume.
        seed = None if random_state is None else entropy
        store = Checkpoint(checkpoint, {**settings, "random_state": seed})
        if (saved := store.load()) is not None:
            _check_replay(study, saved, store)
            results = saved.resized(max(n_replicates, len(saved.done)))

    pending = np.flatnonzero(~results.done[:n_replicates]).tolist()
    seeds = [replicate_seed(results.entropy, replicate) for replicate in pending]
    # The study rides in the function, not the arguments: Dask scatters large arguments to its
    # workers, and cannot get them back from one that dies. joblib's own Parallel is used because
    # scikit-learn's swaps the warning filters around each task, which races between threads.
    task = delayed(partial(_run_one, study, get_config()))
    progress = tqdm(
        total=n_replicates,
        initial=n_replicates - len(pending),
        unit="replicate",
        disable=not verbose,
    )
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered")
        with progress, closing(parallel(map(task, pending, seeds))) as finished:
            for replicate, attempts in finished:
                results.record(replicate, attempts)
                if store is not None:
                    store.save_if_due(results)
                if results.errors:
                    progress.set_postfix(failed=len(results.errors), refresh=False)
                progress.update()
    finally:
        if store is not None and pending:
            store.save(results)
    return results.resized(n_replicates)


def replicate_seed(entropy: int, replicate: int) -> int:
    """The seed from which all of one replicate's random numbers follow."""
    sequence = np.random.SeedSequence(entropy, spawn_key=(replicate,))
    return int(sequence.generate_state(1, np.uint64)[0])


def named_seed(seed: int, purpose: str) -> int:
    """A ``random_state`` for one purpose within a replicate."""
    sequence = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()),))
    return int(sequence.generate_state(1)[0])


def _run_one(
    study: Study, config: dict[str, Any], replicate: int, seed: int
) -> tuple[int, Sequence[Attempt]]:
    with config_context(**config):
        return replicate, study(seed)


def _check_replay(study: Study, saved: Results, store: Checkpoint) -> None:
    """Run a saved replicate again, which catches changes that no list of settings can see."""
    succeeded = saved.succeeded()
    replicate = int(succeeded.sum(axis=1).argmax())
    attempts = study(replicate_seed(saved.entropy, replicate))
    for case in np.flatnonzero(succeeded[replicate]).tolist():
        value, error, _ = attempts[case]
        expected = saved.values[replicate, case]
        if error is not None:
            raise store.refusal(f"replicate {replicate} succeeded then and fails now ({error})")
        # Another machine's maths library may round differently.
        if not np.allclose(value, expected, rtol=1e-9, atol=0, equal_nan=True):
            raise store.refusal(
                f"replicate {replicate} no longer gives its saved result. Code or data that the "
                "study uses has changed, or some of it draws random numbers without its seed"
            )
