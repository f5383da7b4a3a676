"""The entry point: it gathers the commands, and turns mistakes into one line and exit status 2."""

import gc
import re
import sys
import warnings
from collections.abc import Sequence
from contextvars import copy_context
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from dtprob import __version__
from dtprob.cli import demo, detection, extension, landmarks, repair, reports, segmentation, synthesis
from dtprob.cli.cache import enable_cache, handle_cache_warning
from dtprob.cli.families import translate_to_flags
from dtprob.cli.help import GroupedCommand
from dtprob.cli.pipes import with_standard_input
from dtprob.cli.terminal import progress, say
from dtprob.cli.termination import end_on_signals
from dtprob.core.errors import DtprobError, DtprobWarning
from dtprob.media.files.paths import STANDARD_STREAM, to_path
from dtprob.tasks.frontend import FRONTEND, Frontend
from dtprob.tasks.tuning import share_one_heap, tune_for_streaming

# The exit status after a user's mistake.
MISTAKE_STATUS = 2
# Python looks for garbage after this many new objects. At its default, that takes a tenth of JAX's import.
OBJECTS_BETWEEN_COLLECTIONS = 20_000
# JAX, OpenCV and Python's threads raise general errors when memory runs out, with these words.
OUT_OF_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|[Oo]ut of memory|Insufficient memory|Cannot allocate memory"
    "|bad_alloc|can't start new thread|failed to map segment"
)

app = typer.Typer(
    add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
)
for command in (
    extension.extend,
    demo.demo,
    synthesis.synth,
    synthesis.fit,
    synthesis.sample,
    segmentation.segment,
    detection.detect,
    repair.inpaint,
    repair.forecast,
    landmarks.landmarks,
    reports.compare,
    reports.info,
):
    app.command(cls=GroupedCommand)(with_standard_input(command))  # an input may be "-"


@app.callback(invoke_without_command=True)
def _program(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version and exit.")] = False,
) -> None:
    """Learn a probabilistic model of a few seconds of video, and draw endless new video from it.

    Start with `dtprob demo`, or `dtprob extend clip.mp4 -o new.mp4 --seconds 60`.
    """
    if version or context.invoked_subcommand is None:
        print(f"dtprob {__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status.

    A warning is shown once, as a note. A `DtprobError`, a mistake in the flags and a lack of memory each
    become one line on standard error. Any other exception is a bug, and keeps its traceback.
    """
    commands: Any = typer.main.get_command(app)
    chosen = commands.commands.get(arguments[0]) if arguments else None
    # The library's messages name Python's arguments. Those that are flags of this command get translated.
    flags = [flag for option in getattr(chosen, "params", ()) for flag in option.opts]
    # Typer would turn "./-", which names a file, into the "-" that stands for a pipe. `to_path` makes the
    # first absolute, and leaves the second as it is.
    arguments = [str(to_path(word)) if Path(word) == STANDARD_STREAM else word for word in arguments]
    # The command runs in a copy of the context, so that the variables that it sets do not outlast it.
    task_context = copy_context()
    # These are the hooks by which a task shows progress, prints a remark, and announces a long run of frames.
    # For that run, the memory allocator is set to keep freed memory.
    task_context.run(FRONTEND.set, Frontend(progress, remark=say, begin_stream=tune_for_streaming))
    shown: set[str] = set()

    def show_warning(message: Warning | str, *_: object) -> None:
        # JAX's warnings about its cache are not shown. Others are shown once, although a file that is opened
        # several times repeats them.
        if not handle_cache_warning(str(message)) and str(message) not in shown:
            shown.add(str(message))
            say(f"note: {translate_to_flags(message, flags)}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DtprobWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            # Without `standalone_mode`, Typer raises its errors and returns any exit status, instead of
            # exiting.
            return task_context.run(commands.main, list(arguments), "dtprob", standalone_mode=False) or 0
        except DtprobError as error:
            say(f"error: {translate_to_flags(error, flags)}")
        except typer.TyperException as error:  # a mistake in the flags; not all have a context or a formatter
            context = getattr(error, "ctx", None)
            message = getattr(error, "format_message", error.__str__)().rstrip(".")
            say(f"error: {message}; see `{context.command_path if context else 'dtprob'} --help`")
        except Exception as error:
            if not isinstance(error, MemoryError) and not OUT_OF_MEMORY.search(str(error)):
                raise
            say("error: out of memory; use --resize, --max-frames or a lower --state-dim")
    return MISTAKE_STATUS


def main() -> NoReturn:
    """Set up the process, run the command line that it was started with, and exit."""
    end_on_signals()
    enable_cache()  # of JAX's compiled code
    share_one_heap()  # among all threads, so that `malloc` can reuse large blocks
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    status = run(sys.argv[1:])
    gc.freeze()  # spares the exit a search for garbage among all of JAX's objects
    sys.exit(status)
