"""Model files: safetensors with JSON metadata. docs/model-files.md states the format.

A model is a dataclass and a pytree, and its family is its class's row in `FAMILIES`. Each array is stored
under its dotted path, such as "palette.colours", with a checksum. The other fields, which are marked `STATIC`
and called settings, are stored as JSON. Loading rebuilds the nested objects from the type hints of the class.

A file may also hold a `Presentation`: the pixel aspect and the bit depth of the source, with which samples
are to be written. `PLAIN` is the default one.
"""

import dataclasses
import json
import math
import re
import typing
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from dtprob.core.buffers import aligned_empty
from dtprob.core.checks import check_choice, check_memory, check_positive
from dtprob.core.errors import FileError, InputError
from dtprob.families.table import FAMILIES, Family, family_name
from dtprob.media.decoding.presentation import MAX_PIXEL_ASPECT, PLAIN, SAMPLE_FORMATS, Presentation
from dtprob.media.files.paths import (
    PathLike,
    atomic_write,
    cause_of,
    check_input,
    check_output,
    check_space,
    utf8_name,
)
from dtprob.models.shared.pytree import STATIC
from dtprob.models.shared.sharding import to_host

FORMAT_VERSION = 4
# The format version that introduced each field of a model that version 1 lacked. A model that leaves such
# fields at their defaults is saved in an earlier version, which earlier releases open too.
LATER_FIELDS = (
    dict.fromkeys(("is_core", "estimates", "label_logits", "bonds", "subject"), 2)
    | dict.fromkeys(("regions", "join", "other_styles"), 3)
    | {"response": 4}
)
# The types that a file may hold, under their names in safetensors.
DTYPES = {"F32": np.float32, "F64": np.float64, "U8": np.uint8, "U16": np.uint16, "I32": np.int32}
# Large arrays are copied from the file in pieces of this many bytes.
PIECE = 2**26
# The JSON in a file may be nested this many levels deep.
MAX_JSON_DEPTH = 4
# Its numbers must be below this in magnitude, so that whole ones fit an int32.
MAX_JSON_NUMBER = 2**31
# An error quotes at most this many characters of a cause, and of a version. Both come from the file.
QUOTED_CAUSE_LENGTH = 200
QUOTED_VERSION_LENGTH = 12
# Pixel values run from 0 to 1, so a parameter beyond this is a mistake, and would overflow in sampling.
LARGEST_PARAMETER = 1e15
# Arrays whose names match this may hold any finite value. `logits` are log probabilities. `response` is the
# effect of known inputs, which are in the user's own units. `systems` are the components of a mixture, whose
# states have an arbitrary scale, which is huge for a component that never moves.
UNBOUNDED_ARRAYS = re.compile(r"logits|^response|^systems\.(process_factor|loadings|initial)")


def save(path: PathLike, model: Any) -> None:
    """Write a model. If that fails or is interrupted, whatever was at `path` stays as it was."""
    save_with(Path(path), model, PLAIN)


def save_with(path: Path, model: Any, presentation: Presentation) -> None:
    """Write a model, together with the presentation of its source, such as the pixels' aspect ratio."""
    family = family_name(model)
    # Rebuilding runs the model's checks, so that no file is written that `load` would refuse.
    model = dataclasses.replace(model)
    if getattr(model, "batch_shape", ()):
        raise InputError(
            f"a file holds one model, not a batch of shape {model.batch_shape}; save each by itself"
        )
    check_output(path)
    arrays = _named_arrays(model)
    metadata = _metadata(model, family, arrays, presentation)
    check_space(path, sum(array.nbytes for array in arrays.values()))
    with atomic_write(path) as temporary_path:
        # safetensors makes a private file, whatever the umask. So note the mode that a new file gets.
        temporary_path.touch()
        usual_mode = temporary_path.stat().st_mode
        try:
            with utf8_name(temporary_path) as name:
                safetensors.numpy.save_file(arrays, name, metadata)
        except safetensors.SafetensorError as error:
            raise FileError(f"cannot write {path}: {cause_of(error)}") from None
        temporary_path.chmod(usual_mode)


def _named_arrays(model: Any) -> dict[str, np.ndarray]:
    """Fetch the model's arrays to the host, keyed by their dotted paths, and check that they can be saved."""
    arrays = {
        jax.tree_util.keystr(keys, simple=True, separator="."): np.asarray(to_host(leaf), order="C")
        for keys, leaf in jax.tree.leaves_with_path(model)
    }
    for name, array in arrays.items():
        if array.dtype not in DTYPES.values() or not _is_in_range(name, array):
            raise InputError(f"cannot save a model whose {name} is not finite float32 or float64, or is huge")
    return arrays


def _is_at_default(model: Any, field: dataclasses.Field) -> bool:
    """Whether a field has its default.

    A setting is compared with `==`. An array field can only default to None, and is compared with `is`.
    """
    value = getattr(model, field.name)
    return value == field.default if field.metadata == STATIC else value is field.default


def _metadata(
    model: Any, family: str, arrays: dict[str, np.ndarray], presentation: Presentation
) -> dict[str, str]:
    """Make the file's metadata, with the earliest format version that has every field the model uses."""
    used_fields = [
        field
        for field in dataclasses.fields(model)
        if not (field.name in LATER_FIELDS and _is_at_default(model, field))
    ]
    version = max(LATER_FIELDS.get(field.name, 1) for field in used_fields)
    settings = {field.name: getattr(model, field.name) for field in used_fields if field.metadata == STATIC}
    metadata = {
        "format": "dtprob",
        "format_version": str(version),
        "family": family,
        "fps": json.dumps(settings.pop("fps")),
        "settings": json.dumps(settings),
        "crc32": json.dumps({name: zlib.crc32(array.data) for name, array in arrays.items()}),
    }
    if presentation != PLAIN:
        changed = {
            name: value for name, value in presentation._asdict().items() if value != getattr(PLAIN, name)
        }
        metadata["presentation"] = json.dumps(changed)
    return metadata


def load(path: PathLike) -> Any:
    """Read a model that `save` wrote. Nothing in the file is run."""
    return load_with(Path(path))[0]


def load_with(path: Path) -> tuple[Any, Presentation]:
    """Read a model and the presentation saved with it. Damage to the file is reported as a `FileError`."""
    check_input(path)
    check_memory(f"loading {path}", path.stat().st_size, "fit a smaller model")
    try:
        # "pread" reads the file without mapping it into memory.
        with utf8_name(path) as file_name, safetensors.safe_open(file_name, "numpy", backend="pread") as file:
            metadata = file.metadata() or {}
            family = _check_header(path, metadata)
            checksums = json.loads(metadata["crc32"])
            if set(checksums) != set(file.keys()):
                raise ValueError("arrays are missing or were added")
            arrays = {name: _read_array(file_name, file, name, checksums[name]) for name in checksums}
        settings = _parse_json(metadata["settings"]) | {"fps": _parse_json(metadata["fps"])}
        model = _build(family.cls, arrays, settings)
        presentation = Presentation(**_parse_json(metadata.get("presentation", "{}")))
        # A file holds one model, not a batch. A `BayesianTexture` is judged by its point `estimate`.
        if getattr(getattr(model, "estimate", model), "batch_shape", ()):
            raise ValueError("its arrays have too many axes")
        check_choice("sample format", presentation.sample_format, SAMPLE_FORMATS)
        aspect = check_positive("pixel_aspect", presentation.pixel_aspect, MAX_PIXEL_ASPECT)
        return model, Presentation(aspect, bool(presentation.deep), presentation.sample_format)
    except (
        safetensors.SafetensorError,
        OSError,
        ValueError,
        TypeError,
        LookupError,
        ArithmeticError,
        AttributeError,
        RecursionError,
    ) as error:
        cause = cause_of(error)[:QUOTED_CAUSE_LENGTH]
        raise FileError(
            f"{path} is not a dtprob model, or is damaged ({cause}); fit and save it again"
        ) from None


def _parse_json(text: str) -> Any:
    """Parse JSON, and refuse any that is nested more deeply or has larger numbers than `save` writes."""

    def check(value: Any, depth: int) -> None:
        if depth > MAX_JSON_DEPTH or (isinstance(value, int | float) and not abs(value) < MAX_JSON_NUMBER):
            raise ValueError("its settings are nested too deeply, or hold a number that is too large")
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                check(item, depth + 1)

    parsed = json.loads(text)
    check(parsed, 0)
    return parsed


def _check_header(path: Path, metadata: dict[str, str]) -> Family:
    """Check that this release can read the file's format and version, and return its family."""
    if metadata.get("format") != "dtprob":
        raise ValueError("it holds other tensors")
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        quoted = str(version)[:QUOTED_VERSION_LENGTH]
        raise FileError(f"{path} has format version {quoted}, newer than this release reads; upgrade dtprob")
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    if metadata["family"] not in FAMILIES:
        raise FileError(f"{path} holds a model of the unknown family {metadata['family']!r}; upgrade dtprob")
    return FAMILIES[metadata["family"]]


def _read_array(path: str, file: safetensors.safe_open, name: str, checksum: int) -> jax.Array:
    """Read and verify one array. It goes into a buffer that JAX can share, so it is in memory only once."""
    stored = file.get_slice(name)
    array = aligned_empty(tuple(stored.get_shape()), DTYPES[stored.get_dtype()])
    if array.nbytes <= PIECE:
        array[...] = file.get_tensor(name)
    else:
        for rows in _pieces(array):
            # The file is mapped anew for each piece, since its pages count as memory until it is closed.
            with safetensors.safe_open(path, "numpy") as mapped:
                array[rows] = mapped.get_slice(name)[rows]
    if zlib.crc32(array.data) != checksum or not _is_in_range(name, array):
        raise ValueError(f"the values of {name} are corrupt")
    return jax.device_put(array)


def _pieces(array: np.ndarray) -> Iterator[slice]:
    """Split an array's first axis into slices of about `PIECE` bytes."""
    step = math.ceil(len(array) * PIECE / array.nbytes)
    return (slice(start, min(start + step, len(array))) for start in range(0, len(array), step))


def _is_in_range(name: str, array: np.ndarray) -> bool:
    """Whether every value is finite and, unless the array's name exempts it, below `LARGEST_PARAMETER`."""
    extremes = np.abs([array.min(initial=0), array.max(initial=0)], dtype=float)
    return bool((extremes < (np.inf if UNBOUNDED_ARRAYS.search(name) else LARGEST_PARAMETER)).all())


def _build(cls: Any, arrays: dict[str, jax.Array], settings: dict[str, Any]) -> Any:
    """Rebuild an object of the type `cls` from its flattened arrays and its settings.

    The arrays named `a.b` make up the object in the field `a`, whose class comes from the type hints of
    `cls`. The fields of a tuple are named by their positions.
    """
    fields: dict[str, Any] = {name: array for name, array in arrays.items() if "." not in name}
    is_tuple = typing.get_origin(cls) is tuple
    # A tuple's type is `tuple[X, ...]`, so each of its items is an X.
    hints = defaultdict(lambda: typing.get_args(cls)[0]) if is_tuple else typing.get_type_hints(cls)
    for part in {name.partition(".")[0] for name in arrays if "." in name}:
        prefix = f"{part}."
        inner = {
            name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)
        }
        part_type = hints[part]
        # A generic field, such as `BayesianTexture.estimate`, holds a model of the family whose `fit` returns
        # this class.
        if isinstance(part_type, typing.TypeVar):
            part_type = next(
                FAMILIES[family.fitted_as].cls
                for family in FAMILIES.values()
                if family.fitted_as and family.cls is cls
            )
        if type(None) in typing.get_args(part_type):  # an optional field, `X | None`
            part_type = typing.get_args(part_type)[0]
        fields[part] = _build(part_type, inner, {})
    if is_tuple:
        return tuple(fields[str(number)] for number in range(len(fields)))
    return cls(**fields, **settings)
