"""The choices of `--model`, the flags that each takes, and the translation of Python's names into flags.

A family is one class of model. `FAMILIES` gives its `class_name`, and in `options` the flags that it takes,
separated by spaces. "lds" is the dynamic texture, and its lags are the order of its autoregression.
"""

import re
from collections.abc import Collection, Iterable

from dtprob.core.errors import InputError
from dtprob.families.table import FAMILIES, family_name
from dtprob.tasks.any_family import Model, point_estimate

# The choices of --model. "ar" is "lds" with two lags by default. A family that is `fitted_as` another, as the
# Bayesian dynamic texture is, comes from a --method of that one, and so is no choice.
MODELS = {"lds": FAMILIES["lds"], "ar": FAMILIES["lds"]} | {
    name: family for name, family in FAMILIES.items() if family.fitted_as is None
}
# What a message of the library quotes: `name`, `name="value"` or `name=False`.
QUOTED_NAME = re.compile(r'`(\w+)(?:="([\w-]+)"|=(False))?`')
# An error suggests at most this many models that take a flag.
SUGGESTED_MODELS = 3


def takes(name: str, flag: str) -> bool:
    """Whether `--model name` takes this flag, which is spelled as in Python, such as "state_dim"."""
    return flag in MODELS[name].options.split()


def models_taking(flag: str) -> list[str]:
    """List the models that take this flag. There are none for a flag that does not depend on the model."""
    return [name for name in MODELS if takes(name, flag)]


def check_flags(name: str, given: Iterable[str]) -> None:
    """Refuse the flags that other models take, and `--model name` does not."""
    for flag in given:
        models = models_taking(flag)
        if models and name not in models:
            suggestion = " or ".join(models[:SUGGESTED_MODELS])
            raise InputError(f"--{flag.replace('_', '-')} does not apply to {name}; use --model {suggestion}")


def name_of(model: Model) -> str:
    """Return the choice of `--model` that makes a model like this one."""
    estimate = point_estimate(model)  # a Bayesian model counts as the plain one that it holds
    name = family_name(estimate)
    return "ar" if name == "lds" and estimate.lags > 1 else name


def translate_to_flags(message: object, flags: Collection[str]) -> str:
    """Rewrite the Python names that a message of the library quotes, as the command line names them.

    `state_dim` becomes --state-dim, `sound=False` becomes --no-sound, and `TreeTexture` becomes --model tree.
    An argument stays as it is unless its flag is among the running command's `flags`.
    """
    # The order is reversed so that "lds" wins over "ar", which has the same class.
    model_by_class = {family.class_name: name for name, family in reversed(MODELS.items())}

    def translate(quoted: re.Match[str]) -> str:
        name, value, switched_off = quoted.groups()
        if name in model_by_class:
            return f"--model {model_by_class[name]}"
        flag = ("--no-" if switched_off else "--") + name.replace("_", "-")
        if flag not in flags:
            return quoted[0]
        return flag if value is None else f"{flag} {value}"

    return QUOTED_NAME.sub(translate, str(message))
