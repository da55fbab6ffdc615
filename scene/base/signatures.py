"""Signatures that a person can read in `help()` and in a notebook.

Python prints an annotation with its aliases expanded and with the full path of every class, which makes some signatures
well over a thousand characters long. The docstrings give units and shapes, so the printed signatures leave the types
out. Type checkers read the source, and `typing.get_type_hints` reads `__annotations__`, so both still find them.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping

from .annotations import parameters_of
from .values import is_built_in


def shorten_signatures(package: Mapping[str, object], names: list[str]) -> None:
    """Leave the types out of the printed signatures of a package's public functions, classes and methods."""
    # A set, since many classes share the methods of their bases.
    functions = {function for name in names for function in _functions_of(package[name])}
    for function in functions:
        parameters = [each.replace(annotation=each.empty) for each in parameters_of(function).values()]
        vars(function)["__signature__"] = inspect.Signature(parameters)


def _functions_of(item: object) -> Iterator[Callable[..., object]]:
    """A class's signature is set on its `__init__`, since subclasses with other parameters would inherit its own."""
    members = [item]
    if inspect.isclass(item):
        members = [member for base in item.__mro__ if is_built_in(base) for member in vars(base).values()]
    for member in members:
        function = member.__func__ if isinstance(member, classmethod | staticmethod) else member
        if inspect.isfunction(function):
            yield function
