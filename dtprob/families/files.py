"""Model files: safetensors with JSON metadata. docs/model-files.md states the format."""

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
from dtprob.media.decoding.presentation import PLAIN, SAMPLE_FORMATS, Presentation
from dtprob.media.files.paths import (
    PathLike,
    check_input,
    check_output,
    check_space,
    reason,
    replacing,
    utf8_name,
)
from dtprob.models.shared.pytree import STATIC
from dtprob.models.shared.sharding import to_host

FORMAT_VERSION = 4
# The version that brought each later field. A model that leaves such fields at their defaults is saved in
# the earlier version, which earlier releases open too.
LATER_FIELDS = (
    dict.fromkeys(("is_core", "estimates", "label_logits", "bonds", "subject"), 2)
    | dict.fromkeys(("regions", "join", "other_styles"), 3)
    | {"response": 4}
)
DTYPES = {"F32": np.float32, "F64": np.float64, "U8": np.uint8, "U16": np.uint16, "I32": np.int32}
# Large arrays are copied from the file in pieces of this many bytes.
PIECE = 2**26
DEEPEST = 4
# Frames run from 0 to 1, so a parameter beyond this is a mistake, and would overflow in a draw. Log
# probabilities, and the response to inputs in the user's own units, may be of any size.
LARGEST = 1e15
OF_ANY_SIZE = re.compile("logits|^response")


def save(path: PathLike, model: Any) -> None:
    """Write a model. If that fails or is interrupted, whatever was at `path` stays as it was."""
    save_with(Path(path), model, PLAIN)


def save_with(path: Path, model: Any, presentation: Presentation) -> None:
    family = family_name(model)
    # Rebuilding runs the model's checks, so that no file is written that `load` would refuse.
    model = dataclasses.replace(model)
    if getattr(model, "batch_shape", ()):
        raise InputError(
            f"a file holds one model, not a batch of shape {model.batch_shape}; save each by itself"
        )
    check_output(path)
    arrays = {
        jax.tree_util.keystr(keys, simple=True, separator="."): np.asarray(to_host(leaf), order="C")
        for keys, leaf in jax.tree.leaves_with_path(model)
    }
    for name, array in arrays.items():
        if array.dtype not in DTYPES.values() or not _is_in_range(name, array):
            raise InputError(f"cannot save a model whose {name} is not finite float32 or float64, or is huge")
    settings = {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.metadata == STATIC}
    # A number equals its default. An array only is or is not None.
    unused = [
        f.name
        for f in dataclasses.fields(model)
        if f.name in LATER_FIELDS
        and (settings[f.name] == f.default if f.name in settings else getattr(model, f.name) is f.default)
    ]
    version = max(LATER_FIELDS.get(f.name, 1) for f in dataclasses.fields(model) if f.name not in unused)
    settings = {name: value for name, value in settings.items() if name not in unused}
    shown = {name: value for name, value in presentation._asdict().items() if value != getattr(PLAIN, name)}
    metadata = {
        "format": "dtprob",
        "format_version": str(version),
        "family": family,
        "fps": json.dumps(settings.pop("fps")),
        "settings": json.dumps(settings),
        "crc32": json.dumps({name: zlib.crc32(array.data) for name, array in arrays.items()}),
    } | ({} if presentation == PLAIN else {"presentation": json.dumps(shown)})
    check_space(path, sum(array.nbytes for array in arrays.values()))
    with replacing(path) as draft:
        draft.touch()
        mode = draft.stat().st_mode
        try:
            with utf8_name(draft) as name:
                safetensors.numpy.save_file(arrays, name, metadata)
        except safetensors.SafetensorError as error:
            raise FileError(f"cannot write {path}: {reason(error)}") from None
        draft.chmod(mode)  # safetensors makes a private file, whatever the umask


def load(path: PathLike) -> Any:
    """Read a model that `save` wrote. Nothing in the file is run."""
    return load_with(Path(path))[0]


def load_with(path: Path) -> tuple[Any, Presentation]:
    check_input(path)
    check_memory(f"loading {path}", path.stat().st_size, "fit a smaller model")
    try:
        with utf8_name(path) as own, safetensors.safe_open(own, "numpy", backend="pread") as file:
            metadata = file.metadata() or {}
            family = _check_header(path, metadata)
            checksums = json.loads(metadata["crc32"])
            if set(checksums) != set(file.keys()):
                raise ValueError("arrays are missing or were added")
            arrays = {name: _read_array(own, file, name, checksums[name]) for name in checksums}
        settings = _parsed(metadata["settings"]) | {"fps": _parsed(metadata["fps"])}
        model, shown = (
            _build(family.cls, arrays, settings),
            Presentation(**_parsed(metadata.get("presentation", "{}"))),
        )
        if getattr(getattr(model, "estimate", model), "batch_shape", ()):
            raise ValueError("its arrays have too many axes")
        check_choice("sample format", shown.sample_format, SAMPLE_FORMATS)
        aspect = check_positive("pixel_aspect", shown.pixel_aspect, 100)
        return model, Presentation(aspect, bool(shown.deep), shown.sample_format)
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
        raise FileError(
            f"{path} is not a dtprob model, or is damaged ({reason(error)[:200]}); fit and save it again"
        ) from None


def _parsed(text: str) -> Any:
    """JSON as `save` writes it: a few levels deep, and with numbers of an ordinary size."""

    def check(value: Any, depth: int) -> None:
        if depth > DEEPEST or (isinstance(value, int | float) and not abs(value) < 2**31):
            raise ValueError("its settings are nested too deeply, or hold a number that is too large")
        for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
            check(item, depth + 1)

    check(parsed := json.loads(text), 0)
    return parsed


def _check_header(path: Path, metadata: dict[str, str]) -> Family:
    if metadata.get("format") != "dtprob":
        raise ValueError("it holds other tensors")
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {str(version)[:12]}, newer than this release reads; upgrade dtprob"
        )
    if version < 1:
        raise ValueError(f"there is no format version {version}")
    if metadata["family"] not in FAMILIES:
        raise FileError(f"{path} holds a model of the unknown family {metadata['family']!r}; upgrade dtprob")
    return FAMILIES[metadata["family"]]


def _read_array(path: str, file: Any, name: str, checksum: int) -> jax.Array:
    """Fill a buffer that JAX can share, so that the array is in memory only once."""
    stored = file.get_slice(name)
    array = aligned_empty(tuple(stored.get_shape()), DTYPES[stored.get_dtype()])
    if array.nbytes <= PIECE:
        array[...] = file.get_tensor(name)
    else:
        for rows in _pieces(array):
            # Pages of a mapped file count as memory until it is closed.
            with safetensors.safe_open(path, "numpy") as mapped:
                array[rows] = mapped.get_slice(name)[rows]
    if zlib.crc32(array.data) != checksum or not _is_in_range(name, array):
        raise ValueError(f"the values of {name} are corrupt")
    return jax.device_put(array)


def _pieces(array: np.ndarray) -> Iterator[slice]:
    step = math.ceil(len(array) * PIECE / array.nbytes)
    return (slice(start, min(start + step, len(array))) for start in range(0, len(array), step))


def _is_in_range(name: str, array: np.ndarray) -> bool:
    extremes = np.abs([array.min(initial=0), array.max(initial=0)], dtype=float)
    return bool((extremes < (np.inf if OF_ANY_SIZE.search(name) else LARGEST)).all())


def _build(cls: Any, arrays: dict[str, jax.Array], settings: dict[str, Any]) -> Any:
    """Undo the flattening: the arrays named `a.b` make up the object in the field `a`."""
    fields: dict[str, Any] = {name: array for name, array in arrays.items() if "." not in name}
    numbered = typing.get_origin(cls) is tuple
    hints = defaultdict(lambda: typing.get_args(cls)[0]) if numbered else typing.get_type_hints(cls)
    for part in {name.partition(".")[0] for name in arrays if "." in name}:
        prefix = f"{part}."
        inner = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
        if isinstance(hints[part], typing.TypeVar):  # a model of the family that this one is fitted as
            hints[part] = next(
                FAMILIES[f.fitted_as].cls for f in FAMILIES.values() if f.fitted_as and f.cls is cls
            )
        optional = type(None) in typing.get_args(hints[part])
        fields[part] = _build(typing.get_args(hints[part])[0] if optional else hints[part], inner, {})
    if numbered:
        return tuple(fields[str(number)] for number in range(len(fields)))
    return cls(**fields, **settings)
