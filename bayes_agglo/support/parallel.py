"""One ordered, streaming map that runs in this process, on local cores or on a Dask cluster.

The local workers are a pool of our own, of the kind that joblib ships (loky), which needs no main guard and takes
functions from a notebook. The pool that ``joblib.Parallel`` shares is left to the user. ``Parallel`` itself is not
used, since this map has to hold Ctrl-C back while workers start, and its Dask backend cannot stream results in order.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import closing, contextmanager
from functools import lru_cache, partial
from itertools import chain, islice
from multiprocessing import resource_tracker
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import psutil
from joblib import cpu_count
from joblib.externals.loky import FIRST_COMPLETED, BrokenProcessPool, ProcessPoolExecutor, wait
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from bayes_agglo.errors import InputError
from bayes_agglo.support.interrupts import interrupts_held

if TYPE_CHECKING:
    from collections.abc import Generator

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_PER_WORKER = 4
_UNFINISHED_PER_WORKER = 2  # as many as loky hands to its workers at once
_IDLE_SECONDS = 10  # after which a local worker ends
_HANDOVER_SECONDS = 2
_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 300
_PARENT_CHECK_SECONDS = 0.5
# threadpoolctl reaches only the libraries already loaded; these reach the ones that a task loads later.
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"], "1"
)


def job_count(jobs: int | None) -> int:
    """The checked number of jobs. None stands for all usable cores."""
    if jobs is None:
        return cpu_count()
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1:
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}. Leave it out to use all cores.")
    return int(jobs)


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: str | None = None,
) -> Iterator[Result]:
    """Yield ``function(item)`` for each item, in order, with only a few tasks per worker under way at a time.

    BLAS and OpenMP get one thread wherever the function runs, so results do not depend on the number of workers.
    An exception in the function is raised here, and the other tasks are given up.

    Parameters
    ----------
    function, items
        Both must be picklable by cloudpickle. The items are read lazily.
    jobs
        The number of local processes; None for all usable cores. One job, or one item, runs in this process.
    scheduler
        The address of a Dask scheduler, whose workers then take the place of the local ones.
    progress
        The label of a progress bar on standard error, or None for no bar.
    """
    jobs, task = job_count(jobs), partial(_on_one_thread, function)
    results = _locally(task, items, jobs) if scheduler is None else _on_cluster(task, items, scheduler)
    if progress is None:
        return results
    return _with_bar(results, progress, len(items) if isinstance(items, Sized) else None)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread within the block, since their rounding depends on the number of threads."""
    with _thread_pools(len(sys.modules)).limit(limits=1):
        yield


def _on_one_thread(function: Callable[[Item], Result], item: Item) -> Result:
    with one_thread():
        return function(item)


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Searching the loaded libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController()


def _with_bar(results: Generator[Result], label: str, total: int | None) -> Iterator[Result]:
    with closing(results):
        yield from tqdm(results, desc=label, total=total, mininterval=1, delay=1)


def _locally(task: Callable[[Item], Result], items: Iterable[Item], jobs: int) -> Generator[Result]:
    remaining = iter(items)
    first = list(islice(remaining, 2))
    remaining = chain(first, remaining)
    if jobs == 1 or len(first) < 2:
        yield from map(task, remaining)
    else:
        with _Pool.borrowed(jobs) as pool:
            yield from _in_order(lambda item: pool.submit(task, item), remaining, lambda: jobs, abandon=pool.kill)


class _Pool:
    """Local workers that serve one map at a time. Starting them takes seconds, so the next map gets the same ones."""

    _idle: ClassVar[dict[tuple[int, int], _Pool]] = {}  # by process, since a fork cannot use its parent's, and size

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._unfinished: set[Any] = set()
        self._executor = ProcessPoolExecutor(
            jobs, timeout=_IDLE_SECONDS, env=_ONE_THREAD, initializer=_serve_parent, initargs=(os.getpid(),)
        )

    @classmethod
    @contextmanager
    def borrowed(cls, jobs: int) -> Iterator[_Pool]:
        """A pool that is kept if the block ends well."""
        key = os.getpid(), jobs
        pool = cls._idle.pop(key, None)
        if pool is None or not pool._answers():
            pool = cls(jobs)
        yield pool
        pool._unfinished.clear()  # they hold results
        cls._idle[key] = pool

    def _answers(self) -> bool:
        """It does not if a worker was killed while idle."""
        try:
            self.submit(abs, 0).result()
        except BrokenProcessPool:
            return False
        return True

    def submit(self, task: Callable[[Any], Any], item: Any) -> Any:
        """The future of ``task(item)``, once the workers have room for it."""
        if len(self._unfinished) >= _UNFINISHED_PER_WORKER * self._jobs:
            self._unfinished = wait(self._unfinished, return_when=FIRST_COMPLETED).not_done
        with interrupts_held(), _starting_workers():
            future = self._executor.submit(task, item)
            self._unfinished.add(future)
        return future

    def kill(self) -> None:
        """End the workers in the middle of their tasks."""
        # If a task has not been handed over by then, loky 3.6 prints a KeyError of its own. `submit` left room for all.
        deadline = time.monotonic() + _HANDOVER_SECONDS
        while not all(future.running() or future.done() for future in self._unfinished) and time.monotonic() < deadline:
            time.sleep(0.001)
        self._executor.shutdown(kill_workers=True)


def _serve_parent(parent: int) -> None:
    """Make a worker leave Ctrl-C to its parent, and end when the parent does, even if that is killed outright."""

    def watch() -> None:
        while psutil.pid_exists(parent) and (os.name != "posix" or os.getppid() == parent):
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _starting_workers() -> Iterator[None]:
    """Block Ctrl-C. A worker started meanwhile inherits that, and so prints no traceback while it starts up."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # its own start would lift the hold
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _on_cluster(task: Callable[[Item], Result], items: Iterable[Item], address: str) -> Generator[Result]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'bayes-agglo[dask]'") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` printed."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"No worker joined the Dask scheduler in {_WORKER_WAIT_SECONDS} s. Start one: dask worker {address}"
            ) from error
        # The item is bound first because Dask looks into its arguments, and would run a tuple that resembles a task.
        yield from _in_order(
            lambda item: client.submit(partial(task, item), pure=False), items, lambda: sum(client.nthreads().values())
        )


def _in_order(
    submit: Callable[[Item], Any],
    items: Iterable[Item],
    workers: Callable[[], int],
    abandon: Callable[[], None] = lambda: None,
) -> Generator[Any]:
    """The results of futures in the order submitted.

    `workers` is asked often, since a cluster can grow. `abandon` ends the running tasks when the job stops or fails.
    """
    futures: deque[Any] = deque()
    try:
        for item in items:
            futures.append(submit(item))
            while futures and (futures[0].done() or len(futures) >= _TASKS_PER_WORKER * workers()):
                yield futures.popleft().result()
        while futures:
            yield futures.popleft().result()
    except BaseException:
        abandon()
        raise
    finally:
        for future in futures:
            future.cancel()
