"""Independent tasks on any executor, with results that do not depend on where or in what order they ran."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from typing import Any

from ..models.inputs import as_count, warn

IDLE_SECONDS = 60
"""Local processes wait this long for more work, since a new one takes several seconds to load PyMC."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _local(workers: int, threads: bool) -> Executor:
    if threads:
        return ThreadPoolExecutor(workers)
    # Unlike the standard pool, this one needs no `if __name__ == "__main__"`, and takes functions from a notebook.
    from loky import get_reusable_executor

    threads_of_blas = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return get_reusable_executor(workers, timeout=IDLE_SECONDS, env=threads_of_blas)


def completed(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    executor: Any = None,
    workers: int | None = None,
    threads: bool = False,
) -> Iterator[tuple[int, Any]]:
    """Each task's position and result, as it ends. The tasks of a pool that breaks are run again on a local one.

    With no `executor` it uses so many local `workers`: processes, or `threads` for kernels that release the GIL.
    """
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if not (executor is None or hasattr(executor, "submit")):
        raise ValueError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {type(executor).__name__}."
        )
    left, workers = (
        dict(enumerate(tasks)),
        min(usable_cores() if workers is None else as_count("workers", workers), len(tasks)),
    )
    if executor is None and workers <= 1:
        yield from ((i, function(*task)) for i, task in left.items())
        return
    for attempt in range(3):
        pool, futures = executor or _local(workers, threads), {}
        try:
            for i, task in left.items():
                futures[pool.submit(function, *task)] = i
            for future in as_completed(list(futures)):
                result = future.result()
                del left[futures[future]]
                yield futures.pop(future), result
            return
        except BrokenExecutor as error:
            if attempt == 2:
                raise OSError(
                    f"Workers died three times, perhaps for lack of memory. Try fewer workers. {error}"
                ) from error
            warn(f"A worker died. The {len(left)} tasks left run again on local workers.")
        finally:
            for future in futures:
                future.cancel()
            if pool is not executor and (threads or left):
                pool.shutdown(**{} if threads else {"kill_workers": True})
        executor = None


def run_all(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    executor: Any,
    workers: int | None,
    threads: bool = False,
) -> list[Any]:
    results = dict(completed(function, tasks, executor, workers, threads))
    return [results[i] for i in range(len(tasks))]
