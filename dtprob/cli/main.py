"""The entry point: it gathers the commands, and turns mistakes into one line and exit status 2."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from dtprob import __version__
from dtprob.cli import demo, detection, extension, landmarks, repair, reports, segmentation, synthesis
from dtprob.cli.allocator import share_one_heap
from dtprob.cli.cache import enable_cache
from dtprob.cli.families import in_flags
from dtprob.cli.terminal import say
from dtprob.errors import DtprobError, DtprobWarning

MISTAKE = 2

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
    app.command()(command)


@app.callback(invoke_without_command=True)
def _top(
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
    """Run one command line, and return its exit status."""
    commands: Any = typer.main.get_command(app)
    chosen = commands.commands.get(arguments[0]) if arguments else None
    flags = [flag for option in getattr(chosen, "params", ()) for flag in option.opts]
    with warnings.catch_warnings():
        warnings.simplefilter("always", DtprobWarning)
        warnings.showwarning = lambda message, *_: say(f"note: {in_flags(message, flags)}")  # type: ignore[assignment]
        try:
            return commands.main(list(arguments), "dtprob", standalone_mode=False) or 0
        except DtprobError as error:
            say(f"error: {in_flags(error, flags)}")
        except typer.TyperException as error:
            context = getattr(error, "ctx", None)
            message = getattr(error, "format_message", error.__str__)().rstrip(".")
            say(f"error: {message}; see `{context.command_path if context else 'dtprob'} --help`")
        except MemoryError:
            say("error: out of memory; use --resize, --max-frames or a lower --state-dim")
    return MISTAKE


def _terminate(number: int, _: Any) -> NoReturn:
    # Leaving by an exception lets a write in progress remove its draft.
    sys.exit(128 + number)


def main() -> NoReturn:
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _terminate)
    enable_cache()
    share_one_heap()
    sys.exit(run(sys.argv[1:]))
