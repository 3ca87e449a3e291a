import os
import pickle
import threading
import time

import joblib
import pytest

from bartborrow._core.chains import Monitor, run_chains


def run(function, n_tasks, n_jobs, verbose=0):
    tasks = [(i,) for i in range(n_tasks)]
    return run_chains(
        function, tasks, n_sweeps=10 * n_tasks, n_jobs=n_jobs, verbose=verbose, description="Fit"
    )


def whereabouts(i, monitor):
    monitor.advance(10)
    return i, os.getpid(), threading.get_ident()


@pytest.mark.parametrize("n_jobs", [None, 1, 2, 50])
def test_results_come_in_order_from_this_process(n_jobs, capsys):
    order, processes, threads = zip(*run(whereabouts, 5, n_jobs), strict=True)
    assert order == (0, 1, 2, 3, 4)
    assert set(processes) == {os.getpid()}
    assert (threading.get_ident() in threads) == (n_jobs in (None, 1))
    assert capsys.readouterr().err == ""


def test_the_users_backend_wins_and_the_bar_still_finishes(capsys):
    def process(i, monitor):
        monitor.advance(10)
        return os.getpid()

    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert os.getpid() not in run(process, 2, None, verbose=1)
    assert "20/20" in capsys.readouterr().err


def test_the_bar_moves_while_the_chains_run(capsys):
    def slow(i, monitor):
        for n_sweeps in (3, 7):
            time.sleep(0.15)  # tqdm redraws at most every 0.1 s
            monitor.advance(n_sweeps)

    run(slow, 1, 1, verbose=1)
    assert "3/10" in capsys.readouterr().err


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failed_chain_stops_the_others_and_its_own_error_is_raised(failing):
    started, ended = [], []
    both_running = threading.Barrier(2, timeout=20)

    def chain(i, monitor):
        started.append(i)
        both_running.wait()
        if i == failing:
            raise ArithmeticError("the cause")
        try:
            for _ in range(400):
                time.sleep(0.05)
                monitor.advance(1)
            ended.append("finished")
        except Exception:
            ended.append("stopped")
            raise

    with pytest.raises(ArithmeticError, match="the cause"):
        run(chain, 6, 2)
    assert sorted(started) == [0, 1]
    assert ended == ["stopped"]


def test_a_pickled_monitor_is_inert():
    class Bar:
        n = 0

        def update(self, n):
            Bar.n += n

    monitor = Monitor(Bar())
    monitor.advance(2)
    pickle.loads(pickle.dumps(monitor)).advance(5)
    assert Bar.n == 2
