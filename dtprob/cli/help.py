"""`--help`: each command's flags in groups, by purpose and by model, and an example at the end."""

import dataclasses
from typing import Any

from typer.core import TyperCommand

from dtprob.cli.families import MODELS, takes
from dtprob.cli.options import Reading

OWN, READING = "Options", "Reading the input"
PURPOSES = {
    "The result": "output codec quality frames seconds size seed loop forever speed reverse fps "
    "draw std scores plot preview as_json",
    "The model": "model method state_dim energy lags linear",
    READING: " ".join(field.name for field in dataclasses.fields(Reading)) + " no_stabilize no_sound",
}
# In these, a flag that few models take is listed under those.
BY_MODEL = ("synth", "fit", "sample")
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


def group_of(command: str, flag: str) -> str:
    for title, flags in PURPOSES.items():
        if flag in flags.split():
            return title
    takers = [name for name in MODELS if takes(name, flag)]
    return f"For --model {' or '.join(takers)}" if takers and command in BY_MODEL else OWN


class GroupedCommand(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups: dict[str, list[Any]] = {title: [] for title in ("Arguments", *PURPOSES)}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is not None:
                is_argument = parameter.param_type_name == "argument"
                title = "Arguments" if is_argument else group_of(str(self.name), str(parameter.name))
                groups.setdefault(title, []).append(record)
        for title in sorted(
            groups, key=lambda title: (title == OWN and self.name in BY_MODEL, title == READING)
        ):
            if groups[title]:
                with formatter.section(title):
                    formatter.write_dl(groups[title])

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write(f"\nExample:\n  dtprob {self.name} {EXAMPLES[str(self.name)]}\n")
