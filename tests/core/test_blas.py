import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bartborrow import BARTRegressor, HLMClassifier
from bartborrow._core.blas import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS does not run two threads")
        yield


def test_the_last_to_leave_lifts_the_limit_whoever_came_first():
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == {2}


def test_an_error_lifts_the_limit():
    with pytest.raises(KeyError), one_blas_thread():
        raise KeyError
    assert blas_threads() == {2}


@pytest.mark.parametrize(("kind", "name"), [(BARTRegressor, "eigh"), (HLMClassifier, "eigvalsh")])
def test_a_fit_prepares_on_one_thread(kind, name, monkeypatch):
    seen, original = set(), getattr(np.linalg, name)
    monkeypatch.setattr(np.linalg, name, lambda a: seen.update(blas_threads()) or original(a))
    X = np.random.default_rng(0).random((40, 2))
    kind(n_chains=1, n_burn=5, n_draws=5, random_state=0).fit(X, np.arange(40) % 2)
    assert seen == {1}
    assert blas_threads() == {2}
