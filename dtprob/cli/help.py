"""`--help`: each command's flags in groups, by purpose and by model, and an example at the end."""

import dataclasses
from typing import Any

from typer.core import TyperCommand

from dtprob.cli.families import models_taking
from dtprob.cli.options import Reading

ARGUMENTS_TITLE = "Arguments"
READING_TITLE = "Reading the input"
# The section of the flags that belong in no other.
OTHER_TITLE = "Options"
# The title of each section, and the Python names of the parameters in it, separated by spaces.
FLAGS_BY_PURPOSE = {
    "The result": "output codec quality frames seconds size seed loop forever speed reverse fps "
    "draw std scores plot preview as_json",
    "The model": "model method state_dim energy lags linear",
    READING_TITLE: " ".join(field.name for field in dataclasses.fields(Reading)) + " no_stabilize no_sound",
}
# In these commands, each remaining flag is listed under the models that take it.
GROUPED_BY_MODEL = ("synth", "fit", "sample")
# The arguments of the example that ends each command's help.
EXAMPLES = {
    "extend": "weir.mp4 -o loop.mp4 --seconds 8 --loop",
    "demo": "--scene sea",
    "synth": "fire.mp4 -o new.mp4 --model tree --seconds 60",
    "fit": "fire.mp4 -o fire.dtprob --resize 320x180",
    "sample": "fire.dtprob -o slow.mp4 --speed 0.5 --loop",
    "segment": "shore.mp4 -o layers.png --layers 3",
    "detect": "today.mp4 --normal monday.mp4 -o mask.npy",
    "inpaint": "today.mp4 --mask mask.npy --model stitched -o empty.mp4",
    "forecast": "fire.mp4 -o next.mp4 --frames 25 --draw",
    "landmarks": "face.mp4 --landmarks few.csv -o all.csv",
    "compare": "fire.mp4 new.mp4 --plot both.png",
    "info": "fire.dtprob --json",
}


def _section_of(command: str, flag: str) -> str:
    """Return the title of the section in which a command's help lists this flag."""
    for title, flags in FLAGS_BY_PURPOSE.items():
        if flag in flags.split():
            return title
    models = models_taking(flag)
    return f"For --model {' or '.join(models)}" if models and command in GROUPED_BY_MODEL else OTHER_TITLE


class GroupedCommand(TyperCommand):
    """A command whose help lists its flags in sections, and ends with an example."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the sections. Typer calls this hook for the help, in place of writing one flat list."""
        sections: dict[str, list[tuple[str, str]]] = {
            title: [] for title in (ARGUMENTS_TITLE, *FLAGS_BY_PURPOSE)
        }
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                is_argument = parameter.param_type_name == "argument"
                title = ARGUMENTS_TITLE if is_argument else _section_of(str(self.name), str(parameter.name))
                sections.setdefault(title, []).append(record)

        def position(title: str) -> tuple[bool, bool]:
            """Return a sort key that moves the reading flags to the end, and keeps the rest in order.

            Where flags are grouped by model, "Options" holds little but --help, and so goes after even those.
            """
            return title == OTHER_TITLE and self.name in GROUPED_BY_MODEL, title == READING_TITLE

        for title in sorted(sections, key=position):
            if sections[title]:
                with formatter.section(title):
                    formatter.write_dl(sections[title])  # a definition list, of each flag and its help

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        """Write the example. Typer calls this hook last."""
        formatter.write(f"\nExample:\n  dtprob {self.name} {EXAMPLES[str(self.name)]}\n")
