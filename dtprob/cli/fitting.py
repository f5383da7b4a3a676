"""The flags that choose and fit a model, which `synth` and `fit` share.

The models are named as on the page docs/command-line.md. "lds" is the dynamic texture, a linear dynamical
system, and "ar" is the same with two lags. "layered" splits a scene into layers, which are regions that move
differently. "multiscale" models square tiles by a quadtree. "appearance" follows landmarks, which are points
marked on a face. "tree" copies parts of its inputs from coarse to fine, and at each level a threshold says
how similar a part has to be. A method named "paper" is the model's algorithm as it was published.

`Reading` holds the flags that choose which part of an input is read. `Inputs` are the decoded files, whose
kind is "video", "image" or "sound".
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dtprob.cli.families import MODELS, check_flags
from dtprob.cli.options import Reading, StateDim
from dtprob.core.checks import check_choice, check_positive
from dtprob.core.errors import InputError, notify
from dtprob.tasks.any_family import Model
from dtprob.tasks.inputs import Inputs
from dtprob.tasks.reading import Footage

if TYPE_CHECKING:
    from dtprob.tasks.landmarks import Points

# With --paper, each layer has this many states by default, as in the published model.
PAPER_STATES = 10
# The default number of lags of --model ar.
AR_LAGS = 2

LayerCount = Annotated[
    int | None, Option(metavar="K", min=1, help="How many layers. By default it is chosen.")
]
Init = Annotated[Path | None, Option(metavar="LABELS", help="First labels or scribbles: a .npy or an image.")]
Independent = Annotated[bool, Option("--independent", help="Independent labels, without the Potts prior.")]
Paper = Annotated[
    bool, Option("--paper", help="Layers as published: 10 states, one variance each, no extra priors.")
]


@dataclass(frozen=True)
class Fitting:
    """The flags of a fit. None, False or an empty `model` stands for a flag that was not given."""

    model: Annotated[
        str,
        Option(
            metavar="NAME",
            help=f"One of {', '.join(MODELS)}. By default lds, or tree for images and sounds.",
            show_default=False,
        ),
    ] = ""
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="yule-walker (the default), least-squares, ridge, em, nuts or svi. "
            "For layers, variational (the default) or gibbs. "
            "For multiscale, flow (the default), paper or em. For periodic, morph (the default) or paper. "
            "For tree, neighbours (the default), paper or de-bonet.",
        ),
    ] = None
    state_dim: StateDim = None
    energy: Annotated[
        float | None, Option(metavar="E", help="The share of the variance to keep, such as 0.99.")
    ] = None
    lags: Annotated[int | None, Option(metavar="P", min=1, help="The order of the autoregression.")] = None
    linear: Annotated[
        bool, Option("--linear", help="Plain Gaussian frames, not held to the source's colours and contrast.")
    ] = False
    nearest: Annotated[
        bool, Option("--nearest", help="Show the closest source frame in place of each new one.")
    ] = False
    layers: LayerCount = None
    init: Init = None
    independent: Independent = False
    paper: Paper = False
    components: Annotated[
        int | None, Option(metavar="K", min=1, help="The number of a mixture's components.")
    ] = None
    tile: Annotated[
        int | None, Option(metavar="N", min=4, help="The side of a multiscale tile: a power of 2.")
    ] = None
    period: Annotated[
        float | None,
        Option(metavar="FRAMES", min=1, help="Roughly how long a cycle is. By default it is found."),
    ] = None
    landmarks: Annotated[
        list[Path] | None, Option(metavar="CSV", help="Rows of frame,x0,y0,...; a file for each clip.")
    ] = None
    weights: Annotated[
        str | None, Option(metavar="A,B", help="Each input's share of a tree mixture, as 1,2.")
    ] = None
    percentile: Annotated[
        float | None,
        Option(metavar="P", help="Tree's paper method: its thresholds, as a percentile of node distances."),
    ] = None
    thresholds: Annotated[
        str | None, Option(metavar="A,B", help="Tree's threshold, or one for each level from coarse to fine.")
    ] = None

    def __post_init__(self) -> None:
        settings = self._settings()
        if self.model:
            check_choice("--model", self.model, MODELS)
            check_flags(self.model, settings)
        if self.energy is not None:
            check_positive("--energy", self.energy, 1)
            if self.state_dim is not None:
                raise InputError("--state-dim and --energy both set the number of states; give one of them")

    def _settings(self) -> dict[str, Any]:
        """Return the flags that were given, by name, with the lists of numbers parsed."""
        settings = {
            name: value
            for name, value in vars(self).items()
            if value not in (None, []) and value is not False  # `0 == False`, but 0 is a value that was given
        }
        for name in settings.keys() & {"weights", "thresholds"}:
            try:
                settings[name] = [float(part) for part in settings[name].split(",")]
            except ValueError:
                raise InputError(
                    f"--{name} takes numbers with commas between, such as 1,0.5, not {settings[name]!r}"
                ) from None
        # A single threshold is passed as a number, which then applies to every level.
        if len(settings.get("thresholds", ())) == 1:
            settings["thresholds"] = settings["thresholds"][0]
        return settings

    def with_default_model(self, kind: str) -> "Fitting":
        """Return these flags with the model filled in, if none was named.

        The default depends on the kind of input, and on flags that only one model takes.
        """
        if kind != "video" and self.model not in ("", "tree"):
            raise InputError(
                f"{self.model} learns from video, not from {kind}s; use --model tree, or a folder of frames"
            )
        if kind != "video" or self.weights:
            default = "tree"
        elif self.landmarks:
            default = "appearance"
        else:
            default = "lds"
        return dataclasses.replace(self, model=self.model or default)

    def files(self, inputs: list[Path]) -> list[Path]:
        """List all the files that the fit reads, so that no output replaces one of them."""
        return [*inputs, *filter(None, [self.init]), *(self.landmarks or ())]

    @property
    def family(self) -> str:
        """The model's name in the table of families."""
        return "lds" if self.model == "ar" else self.model

    def check_memory(
        self,
        paths: list[Path],
        reading: Reading,
        as_audio: bool = False,
        *,
        draws: bool = False,
        size: tuple[int, int] | None = None,
    ) -> None:
        """Refuse a fit that would not fit in memory, judging by the headers of the files.

        With `as_audio`, a video file stands for its sound track. With `draws`, the model is sampled
        afterwards at this (width, height), and that memory counts too.
        """
        from dtprob.tasks.budget import extents_of
        from dtprob.tasks.fitting import check_fit

        if extents := extents_of(paths, reading, as_audio):
            family = self.with_default_model(extents[0].kind).family
            check_fit(family, self._settings(), paths, extents, draws=draws, size=size)

    def fit(self, inputs: Inputs, paths: list[Path], reading: Reading) -> tuple[Model, list[float]]:
        """Fit the model, and return it with its objective at each iteration.

        `inputs` were read from `paths` with `reading`, and any landmarks are cut, cropped and resized
        likewise. The model must have been named, or filled in by `with_default_model`.
        """
        from dtprob.tasks.fitting import fit_family

        settings = self._settings()
        if settings.pop("model") == "ar":
            settings.setdefault("lags", AR_LAGS)
        if self.landmarks:
            settings["landmarks"] = self._read_landmarks(paths, reading, inputs.footage)
        if self.init or self.independent or self.paper:
            from dtprob.tasks.segmentation import layer_settings

            # These flags are not keywords of `fit` as they stand, so they are replaced by the keywords that
            # they mean.
            for name in ("init", "independent", "paper"):
                settings.pop(name, None)
            settings |= layer_settings(self.model, self.init, self.independent, self.paper)
        if self.paper and self.energy is None:
            settings.setdefault("state_dim", PAPER_STATES)
        return fit_family(self.family, inputs, settings)

    def _read_landmarks(
        self, paths: list[Path], reading: Reading, clips: Sequence[Footage]
    ) -> "list[Points]":
        """Read each clip's landmark file, and warn if some frames have no landmarks."""
        from dtprob.tasks.landmarks import aligned_landmarks, count_unlabelled

        assert self.landmarks is not None
        if len(self.landmarks) != len(paths):
            raise InputError(f"there are {len(paths)} clips; give --landmarks once for each")
        files = zip(self.landmarks, paths, clips, strict=True)
        points = [aligned_landmarks(table, source, reading, footage) for table, source, footage in files]
        if absent := sum(map(count_unlabelled, points)):
            notify(
                f"{absent} frames have no landmarks, so theirs are proposed from the others; "
                "`dtprob landmarks` writes them out"
            )
        return points
