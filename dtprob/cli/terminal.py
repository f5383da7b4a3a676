"""Messages and progress. Both go to standard error, so that standard output holds results alone."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dtprob.cli.pipes import name_standard_input


def printable(text: object) -> str:
    """Return text that is safe to print as one line. A file's name may hold newlines or escape codes.

    Such characters become their Python escapes, which `ascii` gives between quotes. The temporary file that
    held piped input is called "standard input".
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name_standard_input(str(text)))


def say(message: str) -> None:
    """Print one line on standard error."""
    print(printable(message), file=sys.stderr)


@contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar of `total` steps while the block runs, if standard error is a terminal.

    Yield a function that takes the number of further steps done, and optionally a new label.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    is_terminal = sys.stderr.isatty()
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not is_terminal) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda count, text=label: bar.update(task, advance=count, description=printable(text))
