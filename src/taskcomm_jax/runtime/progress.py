"""Progress of a long run, for a terminal, a notebook or a log file."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

_LOG_INTERVAL_S = 15.0
_NOTEBOOK_INTERVAL_S = 0.5

COMPILING = "compiling"
# advance(steps, remark) adds finished steps, and shows the remark beside the bar.
Advance = Callable[[int, str], None]


def announce(text: str | None) -> None:
    """Print a line, if there is one, where the progress bar will be."""
    if text:
        Console(stderr=True).print(text, markup=False, highlight=False, soft_wrap=True)


@contextlib.contextmanager
def progress_bar(title: str | None, total: int | None, done: int = 0) -> Iterator[Advance]:
    """Show a bar on stderr, unless `title` is None, and yield the function that advances it.

    `total` is None if it is unknown, and `done` counts the steps that an earlier run finished.
    Where a bar cannot be redrawn, as in a log file, a line is printed at intervals instead. The
    remark `COMPILING` announces a pause, and restarts the estimate of the time left.
    """
    if title is None:
        yield lambda _steps, _remark: None
        return
    console = Console(stderr=True)
    if done:
        console.print(f"{title}: resuming at step {done} of {total}", markup=False, highlight=False)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[remark]}", markup=False),
    )
    # In a notebook, Rich's own live display needs ipywidgets.
    with Progress(
        *columns, console=console, refresh_per_second=2, disable=console.is_jupyter
    ) as bar:
        task = bar.add_task(title, total=total, completed=done, remark="")
        show, interval_s = _display(bar)
        last_shown = time.monotonic()

        def advance(steps: int, remark: str) -> None:
            nonlocal last_shown
            if remark == COMPILING:
                # `reset` clears the estimate of the speed. The elapsed time is to keep counting.
                began = bar.tasks[0].start_time
                bar.reset(task, completed=int(bar.tasks[0].completed))
                bar.tasks[0].start_time = began
            bar.update(task, advance=steps, remark=remark)
            if time.monotonic() - last_shown > interval_s or (console.is_jupyter and bar.finished):
                show(bar.make_tasks_table(bar.tasks))
                last_shown = time.monotonic()

        yield advance


def _display(bar: Progress) -> tuple[Callable[[Table], None], float]:
    """The function that shows the bar, and the seconds between its calls.

    In a terminal Rich redraws the bar itself, so the interval is infinite.
    """
    if not bar.console.is_jupyter:
        return bar.console.print, math.inf if bar.console.is_interactive else _LOG_INTERVAL_S
    from IPython.display import display

    return display(bar.make_tasks_table(bar.tasks), display_id=True).update, _NOTEBOOK_INTERVAL_S
