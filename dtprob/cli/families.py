"""The models that the command line knows, and the flags that each takes."""

import re
from collections.abc import Collection, Iterable
from typing import Any

from dtprob.core.errors import InputError
from dtprob.families.table import FAMILIES, family_name

# The choices of --model. "ar" is "lds" with two lags.
MODELS = {"lds": FAMILIES["lds"], "ar": FAMILIES["lds"]} | {
    name: family for name, family in FAMILIES.items() if family.fitted_as is None
}


def takes(name: str, flag: str) -> bool:
    return flag in MODELS[name].options.split()


def check_flags(name: str, given: Iterable[str]) -> None:
    """Refuse the flags that other models take, and this one does not."""
    for flag in given:
        takers = [other for other in MODELS if takes(other, flag)]
        if takers and name not in takers:
            raise InputError(
                f"--{flag.replace('_', '-')} does not apply to {name}; use --model {' or '.join(takers[:3])}"
            )


def name_of(model: Any) -> str:
    """The --model that makes a model like this one."""
    name = family_name(getattr(model, "estimate", model))
    return "ar" if name == "lds" and getattr(model, "estimate", model).lags > 1 else name


def in_flags(message: object, flags: Collection[str]) -> str:
    """A message of the library's, with its `arguments` and `Classes` as the command line names them."""
    models = {family.class_name: name for name, family in reversed(MODELS.items())}

    def translate(quoted: re.Match[str]) -> str:
        name, value, switched_off = quoted.groups()
        if name in models:
            return f"--model {models[name]}"
        flag = f"--{'no-' if switched_off else ''}{name.replace('_', '-')}"
        return quoted[0] if flag not in flags else flag if value is None else f"{flag} {value}"

    return re.sub(r'`(\w+)(?:="([\w-]+)"|=(False))?`', translate, str(message))
