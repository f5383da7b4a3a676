"""The flags that choose and fit a model."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import dtprob
from dtprob.checks import check_choice, check_positive
from dtprob.cli.families import FAMILIES, check_flags
from dtprob.cli.landmarks import landmarks_of
from dtprob.cli.options import Reading
from dtprob.cli.terminal import progress
from dtprob.errors import InputError, notify

PAPER_STATES = 10

StateDim = Annotated[int | None, Option(metavar="N", min=1, help="The number of states.")]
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
    model: Annotated[
        str,
        Option(metavar="NAME", help=f"One of {', '.join(FAMILIES)}. By default, lds.", show_default=False),
    ] = ""
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="yule-walker (the default), least-squares, ridge, em, nuts or svi. "
            "For layers, variational (the default) or gibbs. "
            "For multiscale, flow (the default), paper or em. For periodic, morph (the default) or paper.",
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model or ("appearance" if self.landmarks else "lds"))
        check_choice("--model", self.model, FAMILIES)
        check_flags(self.model, [flag for flag, value in vars(self).items() if value])
        if self.energy is not None:
            check_positive("--energy", self.energy, 1)
            if self.state_dim is not None:
                raise InputError("--state-dim and --energy both set the order; give one of them")

    def files(self, inputs: list[Path]) -> list[Path]:
        """Everything that a fit reads."""
        return [*inputs, *filter(None, [self.init]), *(self.landmarks or ())]

    def read_landmarks(self, inputs: list[Path], reading: Reading, videos: list[Any]) -> dict[str, Any]:
        if not self.landmarks:
            return {}
        import numpy as np

        if len(self.landmarks) != len(inputs):
            raise InputError(f"there are {len(inputs)} clips; give --landmarks once for each")
        shapes = [video.frames.shape for video in videos]
        files = zip(self.landmarks, inputs, shapes, strict=True)
        points = [landmarks_of(path, source, reading, shape) for path, source, shape in files]
        if absent := sum(np.isnan(part).all((1, 2)).sum() for part in points):
            notify(
                f"{absent} frames have no landmarks, so they are proposed; `dtprob landmarks` writes them out"
            )
        return {"landmarks": points}

    def fit(self, videos: list[Any], **extra: Any) -> Any:
        settings = {name: value for name, value in dataclasses.asdict(self).items() if value} | extra
        if settings.pop("model") == "ar":
            settings.setdefault("lags", 2)
        if settings.pop("independent", False):
            settings["potentials"] = None
        if settings.pop("paper", False):
            settings |= {"noise": "shared", "borders": False} | (
                {"prior": False} if self.model == "layered" else {}
            )
            if self.energy is None:
                settings.setdefault("state_dim", PAPER_STATES)
        if self.init is not None:
            from dtprob.media.labels import read_labels

            settings["init"] = read_labels(self.init)
        with progress("fitting"):
            family = getattr(dtprob, FAMILIES[self.model].class_name)
            return family.fit([video.frames for video in videos], fps=videos[0].fps, **settings)
