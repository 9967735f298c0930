"""Threads that are kept from one sweep to the next, for tasks too short to start threads for."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


class Crew:
    """The threads start on first use, and end when this is collected. A copy has none."""

    def __init__(self) -> None:
        self.pool: ThreadPoolExecutor | None = None

    def __reduce__(self) -> tuple[type["Crew"], tuple[()]]:
        return Crew, ()

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
        """The results, in the tasks' order. The caller is one of the `threads`, and each takes the next task left."""
        results: dict[int, Result] = {}
        left = iter(range(len(tasks)))

        def work() -> None:
            for i in left:
                results[i] = function(tasks[i])

        helpers = []
        if (count := min(threads, len(tasks)) - 1) > 0:
            self.pool = self.pool or ThreadPoolExecutor(threads - 1)
            helpers = [self.pool.submit(work) for _ in range(count)]
        try:
            work()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()
        return [results[i] for i in range(len(tasks))]
