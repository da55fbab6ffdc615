"""Reference sensors on the structure, which hear the sources without an air path."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ..acoustics.sampling import spectrum_at
from ..base import checks
from ..base.annotations import Checked, Rows, SupportsArray, default
from ..base.checks import Array
from ..base.values import immutable
from .sensor import ReferenceSensor

_LONGEST_LEAD = 0.5  # s. A structure gives milliseconds, so a larger number is in the wrong unit.


@immutable
class Accelerometers(ReferenceSensor):
    """Sensors on the structure, such as a car's suspension. They hear the sources, and no sound in the air.

    By default each source has one, which hears that source alone. Each signal comes at its source's `amplitude` or
    `level_db`, relative to that of the scene's strongest source.

    Parameters
    ----------
    mixing
        Real gains as (accelerometer, source). The columns follow `source`, or else the scene's `noise`.
    filters
        In place of `mixing`: impulse responses as (accelerometer, source, tap).
    sample_rate
        That of the `filters`, in Hz. It need not be the run's, but should be over twice the noise's highest frequency.
    lead
        The seconds by which they get a source's signal before the source radiates it.
    source, snr_db
        See `ReferenceSensor`.

    Examples
    --------
    >>> from quietzone.scenarios.examples.paper import scene
    >>> three_axes = Accelerometers([[1.0], [0.5], [-0.3]], lead=0.002, snr_db=30)
    >>> scene.replace(references=three_axes).reference_count
    3
    """

    mixing: Checked[Rows | None, Array | None] = default(None)
    _: KW_ONLY
    filters: Checked[Sequence[Rows] | SupportsArray | None, Array | None] = default(None)
    sample_rate: float | None = None
    lead: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(lead=checks.number("lead, in seconds,", self.lead, at_least=0, at_most=_LONGEST_LEAD))
        if self.mixing is not None and self.filters is not None:
            raise ValueError("mixing and filters are both given; give one, with the gains in the filters if need be")
        if self.mixing is not None:
            self._store(mixing=_checked_gains("mixing", self.mixing, ("accelerometer", "source")))
        if self.filters is not None:
            self._store(filters=_checked_gains("filters", self.filters, ("accelerometer", "source", "tap")))
            if self.sample_rate is None:
                raise ValueError("filters are given without their sample_rate; give it in Hz")
            self._store(sample_rate=checks.number("sample_rate", self.sample_rate, above=0))
        elif self.sample_rate is not None:
            raise ValueError("sample_rate is given, but no filters; leave it out, or give filters")

    def transfer(self, frequencies: Array, inputs: int) -> Array:
        """H as (frequency, accelerometer, source). The lead is the factor exp(+j2πf lead) in it."""
        frequencies = np.asarray(frequencies, float)
        if self.filters is not None and self.sample_rate is not None:
            gains = spectrum_at(self.filters, frequencies, self.sample_rate)
        else:
            gains = np.eye(inputs) if self.mixing is None else self.mixing
        if gains.shape[-1] != inputs:
            name = "mixing" if self.filters is None else "filters"
            raise ValueError(
                f"{name} has shape {getattr(self, name).shape}, but the Accelerometers are attached to {inputs} "
                f"noise signal{'s' * (inputs != 1)}; give a row for each accelerometer and a column for each signal, "
                "or pick the sources with source="
            )
        return np.exp(2j * np.pi * frequencies * self.lead)[:, None, None] * gains


def _checked_gains(name: str, given: Any, axes: tuple[str, ...]) -> Array:
    """A read-only copy."""
    remedy = f"give finite, real numbers as ({', '.join(axes)})"
    gains = checks.real_array(name, given, remedy)
    if gains.ndim != len(axes) or not gains.size:
        raise ValueError(f"{name} has shape {gains.shape}; {remedy}")
    if not np.isfinite(gains).all():
        raise ValueError(f"{name} holds NaN or infinity; {remedy}")
    if not gains.any():
        raise ValueError(f"{name} holds only zeros, so no accelerometer hears a source; give some a gain")
    gains.flags.writeable = False
    return gains
