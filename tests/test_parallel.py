import itertools
import os
import socket
import subprocess
import sys
import time
from concurrent.futures.process import BrokenProcessPool

import joblib
import numpy as np
import psutil
import pytest

from bayes_agglo import HierarchicalModel
from bayes_agglo.errors import InputError
from bayes_agglo.support import parallel
from bayes_agglo.support.parallel import parallel_map


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_come_in_order_from_an_endless_source(jobs):
    source = itertools.count()
    squares = parallel_map(lambda x: x * x, source, jobs=jobs)
    assert list(itertools.islice(squares, 30)) == [x * x for x in range(30)]
    assert next(source) <= 30 + 4 * jobs


def test_one_job_or_one_item_stays_in_this_process():
    def processes(count, jobs):
        return set(parallel_map(lambda _: os.getpid(), range(count), jobs=jobs))

    assert processes(3, 1) == processes(1, 2) == {os.getpid()}
    assert os.getpid() not in processes(3, 2)
    assert processes(0, 2) == set()


@pytest.mark.parametrize("jobs", [1, 2])
def test_blas_has_one_thread(jobs):
    script = f"""
import numpy as np
from threadpoolctl import threadpool_info
from bayes_agglo.support.parallel import parallel_map

def threads(_):
    np.ones((2, 2)) @ np.ones(2)
    return max((pool["num_threads"] for pool in threadpool_info()), default=1)

print(max(parallel_map(threads, range(4), jobs={jobs})))
"""
    two_threads = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", script], text=True, env=two_threads).strip() == "1"


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_in_a_task_keeps_its_type(jobs):
    with pytest.raises(ZeroDivisionError):
        list(parallel_map(lambda x: 1 / x, [1, 0, 2], jobs=jobs))


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from bayes_agglo.support.parallel import *\nprint(*parallel_map(lambda x: -x, [1, 2], jobs=2))")
    assert subprocess.check_output([sys.executable, script], text=True).strip() == "-1 -2"


@pytest.mark.parametrize("jobs", [0, -1, 1.5, True])
def test_a_bad_job_count_is_refused(jobs):
    with pytest.raises(InputError, match="jobs"):
        parallel_map(abs, [1], jobs=jobs)


def test_a_scheduler_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"bayes-agglo\[dask\]"):
        list(parallel_map(abs, [1], scheduler="never used"))


def test_an_address_where_nothing_listens(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved, pytest.raises(InputError, match="No Dask scheduler answers"):
        reserved.bind(("127.0.0.1", 0))
        list(parallel_map(abs, [1], scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}"))


def test_jobs_may_be_a_numpy_integer():
    assert list(parallel_map(abs, [-1, -2], jobs=np.int64(2))) == [1, 2]


def test_the_sampler_checks_jobs_too(small_result):
    with pytest.raises(InputError, match="jobs must be"):
        HierarchicalModel(small_result.fit).sample(jobs=-1)


@pytest.fixture
def patient_workers(monkeypatch):
    """New ones, which do not end of idleness however slow the machine is."""
    monkeypatch.setattr(parallel, "_IDLE_SECONDS", None)
    monkeypatch.setattr(parallel._Pool, "_idle", {})


def workers():
    return set(parallel_map(lambda _: os.getpid(), range(8), jobs=2))


def test_the_users_joblib_works_before_and_after_and_keeps_its_own_workers(patient_workers):
    def theirs():
        return set(joblib.Parallel(n_jobs=2)(joblib.delayed(os.getpid)() for _ in range(8)))

    first, before, second, after = workers(), theirs(), workers(), theirs()
    assert (first | second).isdisjoint(before | after)
    assert len(first | second) <= 2  # ours were started once


def test_a_killed_worker_fails_its_own_map_and_no_later_one(patient_workers):
    with pytest.raises(BrokenProcessPool):
        list(parallel_map(os._exit, [1, 1], jobs=2))
    idle = psutil.Process(workers().pop())
    idle.kill()
    while idle.is_running():  # as a zombie, until the pool has noticed
        time.sleep(0.01)
    assert idle.pid not in workers()


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_map_that_is_given_up_ends_its_tasks_and_spares_another_map():
    other = parallel_map(abs, range(40), jobs=2)
    assert next(other) == 0
    with pytest.raises(ValueError, match="non-negative"):
        list(parallel_map(time.sleep, [-1, *[900] * 20], jobs=2))
    assert list(other) == list(range(1, 40))


def test_the_default_number_of_jobs_follows_lokys_variable(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert set(parallel_map(lambda _: os.getpid(), range(3))) == {os.getpid()}
