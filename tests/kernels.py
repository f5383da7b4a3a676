"""Finding the jitted kernels, and noting how each is called."""

import importlib
import pkgutil

import jax

import dtprob

JITTED = type(jax.jit(abs))
INSIDE_ANOTHER = object()


def holders():
    for module in pkgutil.walk_packages(dtprob.__path__, "dtprob."):
        if module.name.startswith(
            ("dtprob.distributions", "dtprob.inference", "dtprob.models", "dtprob.transforms")
        ):
            module = importlib.import_module(module.name)
            yield module
            yield from (
                c for c in vars(module).values() if isinstance(c, type) and c.__module__ == module.__name__
            )


def name_of(kernel):
    return f"{kernel.__module__}.{kernel.__qualname__}"


def watch(patch):
    """For each kernel by name, the kernel and the arguments of its first call, or None before that.

    A kernel that another's first call uses is part of that one's code, and is noted as `INSIDE_ANOTHER`.
    """
    calls, spies, noting = {}, {}, []

    def spy_on(kernel):
        def spy(*args, **kwargs):
            if noting:
                calls[name_of(kernel)] = INSIDE_ANOTHER
            if calls[name_of(kernel)] is not None:
                return kernel(*args, **kwargs)
            calls[name_of(kernel)] = kernel, *jax.tree.map(abstract, (args, kwargs))
            noting.append(kernel)
            try:
                return kernel(*args, **kwargs)
            finally:
                noting.pop()

        calls[name_of(kernel)] = None
        return spy

    for holder in list(holders()):
        for attribute, value in list(vars(holder).items()):
            if isinstance(value, JITTED):
                if id(value) not in spies:
                    spies[id(value)] = spy_on(value)
                patch.setattr(holder, attribute, spies[id(value)])
    return calls


def abstract(leaf):
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, jax.Array) else leaf
