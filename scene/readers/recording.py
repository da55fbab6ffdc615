"""What every reader of measurements returns."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..base import checks
from ..base.channel_numbers import are_channel_numbers
from ..base.checks import Array, point_text
from ..base.files import size_text

MAX_BYTES = 4_000_000_000  # of a file that is read whole, and of its responses as doubles
SAME_POSITION = 1e-5  # m


class Recording(NamedTuple):
    """`responses[receiver]` is (source, tap); it need not be in memory.

    Transfer functions have `frequencies` in place of taps, and a `sample_rate` of 0.
    """

    responses: Any
    sources: Array
    receivers: Array
    sample_rate: float
    delays: Array | None = None  # (receiver, source) in samples; NaN for a pair that was not measured
    frequencies: Array | None = None
    quality: Any = None  # of a measurement by sweeps

    @property
    def has_positions(self) -> bool:
        return not are_channel_numbers(self.sources)

    @property
    def pair_delays(self) -> Array:
        return np.zeros(self.responses.shape[:2]) if self.delays is None else self.delays

    def checked(self, name: str) -> tuple["Recording", str]:
        """The recording with checked values, and the SHA-256 of its contents."""
        sources = checks.positions("sources", self.sources)
        receivers = checks.positions("receivers", self.receivers, (sources.shape[1],))
        if are_channel_numbers(sources) != are_channel_numbers(receivers):
            raise ValueError("one of sources and receivers is a count, and the other positions; give both alike")
        frequencies = None if self.frequencies is None else _checked_frequencies(self.frequencies)
        rate = checks.number("sample_rate", self.sample_rate, above=0) if frequencies is None else 0.0
        shape = self.responses.shape
        last_axis = "time" if frequencies is None else "frequency"
        length = "n" if frequencies is None else len(frequencies)
        fits_positions = len(shape) == 3 and shape[:2] == (len(receivers), len(sources))
        if not fits_positions or shape[2] == 0 or length not in ("n", shape[2]):
            raise ValueError(
                f"{name} has shape {shape}; give (receiver, source, {last_axis}), "
                f"which is ({len(receivers)}, {len(sources)}, {length})"
            )
        for kind, positions in (("sources", sources), ("receivers", receivers)):
            coinciding = KDTree(positions).query_pairs(SAME_POSITION)
            if coinciding:
                first, second = min(coinciding)
                raise ValueError(f"{kind} {first} and {second} are both at {point_text(positions[first])}; keep one")
        delays = self.pair_delays
        digest = hashlib.sha256(np.concatenate([[rate], *sources, *receivers, *delays]).astype("<f8").tobytes())
        if frequencies is not None:
            digest.update(frequencies.astype("<f8").tobytes())
        for index in range(len(receivers)):
            row = np.ascontiguousarray(self.responses[index], "<f8" if frequencies is None else "<c16")
            if not np.isfinite(row).all():
                source, tap = np.argwhere(~np.isfinite(row))[0]
                raise ValueError(
                    f"{name} has NaN or infinity at sample {tap} from source {source} to receiver {index}; "
                    "repair that response, or leave it out"
                )
            digest.update(row.data)
        return Recording(self.responses, sources, receivers, rate, delays, frequencies), digest.hexdigest()


def _checked_frequencies(given: Any) -> Array:
    remedy = "give each frequency once, in Hz"
    values = np.ravel(checks.real_array("frequencies", given, remedy))
    if not (np.isfinite(values) & (values >= 0)).all() or len(np.unique(values)) < len(values):
        raise ValueError(f"frequencies is {checks.brief(given)}; {remedy}")
    return values


def distinct_positions(positions: Array) -> tuple[Array, Array]:
    """Each position once, in order of appearance, and the index of each given one."""
    flat = np.round(positions, 12) + 0.0
    exact, first, inverse = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    earliest = np.array([first[near].min() for near in KDTree(exact).query_ball_point(exact, SAME_POSITION)])
    kept, index = np.unique(earliest[inverse.ravel()], return_inverse=True)
    return flat[kept], index


def joined(parts: list[Recording], names: list[str]) -> Recording:
    """Recordings of one sample rate, each at its own positions."""
    receivers, rows = distinct_positions(np.vstack([part.receivers for part in parts]))
    sources, columns = distinct_positions(np.vstack([part.sources for part in parts]))
    shape = len(receivers), len(sources), max(part.responses.shape[-1] for part in parts)
    refuse_past_limit(f"the list that starts with {names[0]}", shape)
    responses = np.zeros(shape, float if parts[0].frequencies is None else complex)
    delays = np.full(shape[:2], np.nan)
    for name, part in zip(names, parts, strict=True):
        own_rows, rows = np.split(rows, [len(part.receivers)])
        own_columns, columns = np.split(columns, [len(part.sources)])
        pairs = np.ix_(own_rows, own_columns)
        if not np.isnan(delays[pairs]).all() or len(set(own_rows)) * len(set(own_columns)) < delays[pairs].size:
            raise ValueError(f"{name} repeats a path between the same two positions; keep one")
        responses[pairs[0], pairs[1], : part.responses.shape[-1]] = part.responses
        delays[pairs] = 0
    return Recording(responses, sources, receivers, parts[0].sample_rate, delays, parts[0].frequencies)


def refuse_past_limit(name: object, shape: Any) -> None:
    size = 8 * math.prod(map(int, shape))
    if size > MAX_BYTES:
        raise ValueError(
            f"{name} holds {size_text(size)} of responses, past the limit of {size_text(MAX_BYTES)}; "
            "shorten them, or store them as a MeshRIR folder, which is streamed"
        )


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Other libraries' readers fail in many ways on a broken file; all mean the same to the user."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} is not {kind}, or it is damaged or cut off; export or copy it again") from error
