"""Argument checks. Each error names the argument, its value and the remedy."""

import importlib
import math
import numbers
import operator
import reprlib
from collections.abc import Sized
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_FREQUENCIES = 1_000_000
TINY = 1e-300  # added to a power or a norm that may be zero, so that a ratio or a logarithm stays finite


def brief(value: object) -> str:
    """A value as one short line."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return " ".join(reprlib.repr(value).split())


def point_text(point: Any) -> str:
    return "(" + ", ".join(f"{coordinate + 0.0:.6g}" for coordinate in np.round(point, 9)) + ")"


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """A finite real number within the given limits."""
    limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    stated = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
    message = f"{name} is {brief(value)}; give a finite number {stated}".rstrip()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    value = float(value)
    if (
        not math.isfinite(value)
        or (above is not None and value <= above)
        or (at_least is not None and value < at_least)
        or (below is not None and value >= below)
        or (at_most is not None and value > at_most)
    ):
        raise ValueError(message)
    return value


def level(name: str, value: Any) -> float:
    """A sound pressure level in dB."""
    return number(name, value, at_least=-50, at_most=200)


def whole_number(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    span = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most:,}"
    message = f"{name} is {brief(value)}; give a whole number {span}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not math.isfinite(value) or value != math.floor(value):
        raise ValueError(message)
    whole = operator.index(math.floor(value))
    if whole < at_least or (at_most is not None and whole > at_most):
        raise ValueError(message)
    return whole


def real_array(name: str, value: Any, remedy: str) -> Array:
    """A private copy as floats. Complex numbers and text are refused, not converted."""
    try:
        array = np.array(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} is {brief(value)}; {remedy}")
    return array.astype(float)


def vector(name: str, value: Any, lengths: tuple[int, ...] = (2, 3)) -> tuple[float, ...]:
    remedy = f"give {' or '.join(map(str, lengths))} finite numbers"
    array = real_array(name, value, remedy)
    if array.ndim != 1 or len(array) not in lengths or not np.isfinite(array).all():
        raise ValueError(f"{name} is {brief(value)}; {remedy}")
    return tuple(array.tolist())


def positions(name: str, value: Any, dimensions: tuple[int, ...] = (3, 2)) -> Array:
    """A read-only (n, 3) or (n, 2) array of finite coordinates."""
    shapes = " or ".join(f"(n, {dimension})" for dimension in dimensions)
    remedy = f"give an array of shape {shapes}, one row of coordinates in metres per point"
    array = real_array(name, getattr(value, "positions", value), remedy)
    if array.ndim != 2 or array.shape[1] not in dimensions or len(array) == 0:
        raise ValueError(f"{name} has shape {array.shape}; {remedy}")
    is_finite = np.isfinite(array).all(axis=1)
    if not is_finite.all():
        row = is_finite.argmin()
        raise ValueError(f"{name}[{row}] is {point_text(array[row])}; give finite coordinates in metres")
    array.flags.writeable = False
    return array


def frequencies(value: Any) -> Array:
    """A 1-D array of frequencies above 0 Hz."""
    remedy = "give one or more frequencies in Hz, each finite and above 0"
    if isinstance(value, Sized) and getattr(value, "ndim", None) != 0 and len(value) > MAX_FREQUENCIES:
        raise ValueError(f"frequencies has {len(value):,} values; give at most {MAX_FREQUENCIES:,}")
    array = np.atleast_1d(real_array("frequencies", value, remedy))
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"frequencies is {brief(value)}; {remedy}")
    is_valid = np.isfinite(array) & (array > 0)
    if not is_valid.all():
        raise ValueError(f"frequencies contains {array[~is_valid][0]:g}; {remedy}")
    return array


def instance(name: str, value: object, kind: Any, remedy: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is {brief(value)}; give {remedy}")


def one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} is {brief(value)}; give one of {', '.join(map(repr, choices))}")


def optional_module(module: str, *, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs quietzone's '{extra}' extra; in the checkout, run: pip install '.[{extra}]'"
        ) from error


def channels(name: str, given: Any, count: int) -> tuple[int, ...]:
    """Distinct numbers of channels, from 0 and below `count`."""
    listed = np.ravel(given).tolist()
    numbers = tuple(whole_number(name, each, at_least=0, at_most=count - 1) for each in listed)
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"{name} is {brief(listed)}; give one or more distinct channels")
    return numbers
