"""Say what a long solve is doing."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import distributed

_QUIET, _EVERY = 5.0, 15.0  # seconds before the first line, and between lines


@contextmanager
def progress(*, show: bool) -> Iterator[Callable[[str], None]]:
    """Yields a function that names the step under way. A solve that ends soon prints nothing.

    A thread does the printing, since one factorisation can take minutes.
    """
    steps, start, done = ["starting"], time.monotonic(), threading.Event()

    def report() -> None:
        wait = _QUIET
        while not done.wait(wait):
            line = f"linbench: fitting the baseline, {time.monotonic() - start:.0f} s: {steps[-1]}"
            print(line, file=sys.stderr, flush=True)
            wait = _EVERY

    if distributed.is_available() and distributed.is_initialized():
        show = show and distributed.get_rank() == 0
    thread = threading.Thread(target=report, daemon=True)
    if show:
        thread.start()
    try:
        yield steps.append
    finally:
        done.set()
        if show:
            thread.join()
