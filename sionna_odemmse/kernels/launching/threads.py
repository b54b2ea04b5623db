"""The threads in which every kernel runs."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    """The pool of the threads that work beside the caller's."""
    return ThreadPoolExecutor(os.cpu_count(), "sionna_odemmse")


if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def in_threads(work: Callable[[object], None], memory: object, threads: int) -> None:
    """Run `work` in this many threads, of which the caller's is one.

    Each thread holds on to the `memory`, which must outlive it also after Ctrl-C.
    """
    try:
        helpers = [_helpers().submit(work, memory) for _ in range(threads - 1)]
    except RuntimeError:  # Python is shutting down, or may start no more threads
        _helpers().shutdown()
        _helpers.cache_clear()
        helpers = []
    work(memory)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
