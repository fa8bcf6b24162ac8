"""A progress bar on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 0.5


@contextlib.contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far.

    With ``show=None`` the bar appears only on a terminal, and only once the work has proved slow.
    """
    if show is False or (show is None and not sys.stderr.isatty()):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=show is None, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    appear = time.monotonic() + (0 if show else _QUIET_SECONDS)

    def report(done: int) -> None:
        bar.update(task, completed=done)
        if time.monotonic() >= appear:
            bar.start()

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
