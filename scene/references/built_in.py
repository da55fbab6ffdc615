"""The sensors that come with quietzone: the sources' own signals, microphones and tachometers."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.checks import Array
from ..base.values import immutable
from ..sources.primary import Noise
from ..sources.signals import Mix, Signal, check_band
from ..sources.vehicles import EngineRunUp, Tachometer
from ..transducers.arrays import MicrophoneArray
from .sensor import ReferenceSensor

Reference = ReferenceSensor | MicrophoneArray | Tachometer


@immutable
class DirectReference(ReferenceSensor):
    """The signals of the noise sources themselves, one channel each. A scene without `references` has this.

    A signal with a sensor of its own, such as `EngineRunUp(tachometer=...)`, gives what that sensor gives.

    Parameters
    ----------
    source, snr_db
        See `ReferenceSensor`.

    Examples
    --------
    >>> from quietzone.scenarios.examples.paper import scene
    >>> scene.replace(references=DirectReference(snr_db=30)).reference_count
    1
    """

    def chunks(
        self, signal: Signal, samples: Iterator[Array], sample_rate: float, generator: np.random.Generator
    ) -> Iterator[Array] | None:
        return signal.reference_chunks(sample_rate, generator)


@immutable
class MicrophoneReference(ReferenceSensor):
    """The pressure at each microphone of an array."""

    array: MicrophoneArray

    @property
    def microphones(self) -> MicrophoneArray:
        return self.array


@immutable
class TachometerReference(ReferenceSensor):
    """A tachometer on the shaft of each engine that it is attached to."""

    tachometer: Tachometer

    def chunks(
        self, signal: Signal, samples: Iterator[Array], sample_rate: float, generator: np.random.Generator
    ) -> Iterator[Array] | None:
        if not _has_engine(signal):
            raise ValueError(
                f"references has a Tachometer, but the source plays {type(signal).__name__}, which has no shaft; "
                "give it signal=EngineRunUp(...), alone or in a Mix"
            )
        sensed = self._fitted_to(signal, sample_rate)
        return sensed.reference_chunks(sample_rate, generator)

    def _fitted_to(self, signal: Signal, sample_rate: float) -> Signal:
        if isinstance(signal, Mix):
            return signal.replace(signals=[self._fitted_to(each, sample_rate) for each in signal.signals])
        if isinstance(signal, EngineRunUp):
            signal = signal.replace(tachometer=self.tachometer)
            check_band("the highest order", signal.highest_frequency, sample_rate)
        return signal


def as_sensor(given: Reference, noise: Sequence[Noise]) -> ReferenceSensor:
    """An entry of `references`, in a scene with these sources."""
    if isinstance(given, MicrophoneArray):
        return MicrophoneReference(given)
    if isinstance(given, Tachometer):
        return TachometerReference(given, source=_engines(noise))
    return given


def _engines(noise: Sequence[Noise]) -> list[int]:
    """The sources that play an engine, or else those that will play the signal of the run."""
    engines = [index for index, source in enumerate(noise) if _has_engine(source.signal)]
    undecided = [index for index, source in enumerate(noise) if source.own_signal is None]
    if not engines and not undecided:
        raise ValueError("references has a Tachometer, but no source is an engine; give one signal=EngineRunUp(...)")
    return engines or undecided


def _has_engine(signal: Signal | None) -> bool:
    if isinstance(signal, Mix):
        return any(_has_engine(each) for each in signal.signals)
    return isinstance(signal, EngineRunUp)
