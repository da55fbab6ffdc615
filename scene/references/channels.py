"""The reference sensors of one scene: what each is connected to, and which channels it gives."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base import checks
from ..base.checks import Array
from ..base.hooks import is_overridden
from ..base.randomness import keyed_generator
from ..base.sound_pressure_level import pressure
from ..sources.signals import Signal
from ..transducers.arrays import MicrophoneArray
from .accelerometers import Accelerometers
from .built_in import DirectReference, TachometerReference, as_sensor
from .internal_model import InternalModel
from .sensor import ReferenceSensor

if TYPE_CHECKING:
    from ..scene import Scene

_PROBE_FREQUENCY = 100.0  # Hz, at which a sensor is asked how many channels it has


class ConnectedSensor(NamedTuple):
    """A sensor in its scene."""

    sensor: ReferenceSensor
    microphones: MicrophoneArray | None
    signals: list[int]  # the noise signals that are its inputs; none if it listens to the sound field
    channels: slice  # among all reference signals
    noise_ratio: float  # sensor noise power over signal power
    key: str  # ends the purposes of its random draws
    input_gains: Array | float = 1.0

    @property
    def is_internal_model(self) -> bool:
        """It has neither `microphones` nor noise of its own, but shares those of the error signals."""
        return isinstance(self.sensor, InternalModel)

    @property
    def input_count(self) -> int:
        return len(self.signals) if self.microphones is None else len(self.microphones)

    @property
    def channel_count(self) -> int:
        return self.channels.stop - self.channels.start

    @property
    def has_transfer(self) -> bool:
        """False if its channels are its inputs."""
        return is_overridden(self.sensor, ReferenceSensor, "transfer")

    def transfer(self, frequencies: Array) -> Array:
        """H, (frequency, channel, input)."""
        transfer = _checked_transfer(self.sensor, frequencies, self.input_count)
        if transfer.shape[1] != self.channel_count:
            name = type(self.sensor).__name__
            raise ValueError(f"{name}.transfer gave {self.channel_count} channels and then {transfer.shape[1]}")
        return transfer * self.input_gains


class SensedSignal(NamedTuple):
    """An input that a sensor makes itself, through its `chunks`, in place of a noise signal."""

    sensor: int
    signal: int


def connected_sensors(scene: "Scene") -> list[ConnectedSensor]:
    connected: list[ConnectedSensor] = []
    first_channel = 0
    random_sensors = 0
    for given in scene.references or (DirectReference(),):
        sensor = as_sensor(given, scene.noise)
        if isinstance(sensor, InternalModel):
            channels = slice(first_channel, first_channel + len(scene.microphones))
            first_channel = channels.stop
            connected.append(ConnectedSensor(sensor, None, [], channels, noise_ratio=0.0, key=""))
            continue
        microphones = _checked_microphones(sensor)
        signals = _signals_of(sensor, scene) if microphones is None else []
        count = len(signals) if microphones is None else len(microphones)
        if is_overridden(sensor, ReferenceSensor, "transfer"):
            count = _checked_transfer(sensor, np.array([_PROBE_FREQUENCY]), count).shape[1]
        channels = slice(first_channel, first_channel + count)
        first_channel = channels.stop
        noise_ratio = _noise_ratio(sensor, microphones)
        # Sensors without draws take no number, so adding one leaves the draws of the others as they were.
        key = f" {random_sensors}" if random_sensors else ""
        if microphones is not None or noise_ratio:
            random_sensors += 1
        gains = _relative_amplitudes(scene)[signals] if isinstance(sensor, Accelerometers) else 1.0
        connected.append(ConnectedSensor(sensor, microphones, signals, channels, noise_ratio, key, gains))
    return connected


def internal_model_channels(scene: "Scene") -> slice | None:
    """Among all reference signals. None without an `InternalModel`."""
    return next((each.channels for each in connected_sensors(scene) if each.is_internal_model), None)


def refuse_tonal_feedback_control(scene: "Scene") -> None:
    if scene.has_internal_model:
        raise ValueError(
            "references has an InternalModel, whose loop has a delay and a stability that single frequencies do not "
            "show; use evaluate_broadband, with signal=Tones(...) for a tone, or leave it out of references"
        )


def reference_arrays(scene: "Scene") -> dict[str, MicrophoneArray]:
    """The microphones of the sensors that have any, by what one of their elements is called."""
    arrays = {
        index: each.microphones for index, each in enumerate(connected_sensors(scene)) if each.microphones is not None
    }
    if len(arrays) == 1:
        return {"reference microphone": arrays.popitem()[1]}
    return {f"references[{index}] microphone": array for index, array in arrays.items()}


def reference_positions(scene: "Scene") -> Array:
    """Of all reference microphones. It has no rows if there are none."""
    positions = [array.positions for array in reference_arrays(scene).values()]
    return np.vstack([np.empty((0, scene.dimension)), *positions])


def noise_deviations(scene: "Scene", mixing: Array) -> Array:
    """The standard deviation of each channel's sensor noise, (..., reference), for x = mixing·s with unit signals s."""
    powers = np.sum(mixing.real**2 + mixing.imag**2, axis=-1)
    deviations = np.empty(powers.shape)
    for each in connected_sensors(scene):
        mean_power = powers[..., each.channels].mean(axis=-1, keepdims=True)
        deviations[..., each.channels] = np.sqrt(each.noise_ratio * mean_power)
    return deviations


def sensed_signals(scene: "Scene", signals: Sequence[Signal], sample_rate: float) -> list[SensedSignal]:
    """In a broadband run whose noise `signals` are these."""
    sensed = []
    for number, each in enumerate(connected_sensors(scene)):
        for index in each.signals:
            samples = samples_of(signals[index], sample_rate, keyed_generator(0, "signal"))
            if each.sensor.chunks(signals[index], samples, sample_rate, keyed_generator(0, "sensor")) is not None:
                sensed.append(SensedSignal(number, index))
    return sensed


def samples_of(signal: Signal, sample_rate: float, generator: np.random.Generator) -> Iterator[Array]:
    """The signal's chunks, which cost nothing unless a sensor reads them."""
    yield from signal.chunks(sample_rate, generator)


def with_own_sensors(scene: "Scene", default: Signal, sample_rate: float) -> "Scene":
    """The scene with one more reference for each signal's own sensor, such as a tachometer, that none reads yet.

    Sources without a signal play the `default`.
    """
    read: set[int] = set()
    for each in connected_sensors(scene):
        if isinstance(each.sensor, DirectReference | TachometerReference):
            read.update(each.sensor.source or range(len(scene.noise)))
    unread = [
        index
        for index, source in enumerate(scene.noise)
        if index not in read
        and (source.own_signal or default).reference_chunks(sample_rate, keyed_generator(0, "sensor")) is not None
    ]
    return scene.replace(references=[*scene.references, DirectReference(source=unread)]) if unread else scene


def _checked_microphones(sensor: ReferenceSensor) -> MicrophoneArray | None:
    name = type(sensor).__name__
    microphones = sensor.microphones
    checks.instance(f"{name}.microphones", microphones, MicrophoneArray | None, "a MicrophoneArray, or None")
    if microphones is None:
        return None
    if sensor.source is not None:
        raise ValueError(f"{name} has microphones, which pick up every source; leave its source out")
    if is_overridden(sensor, ReferenceSensor, "chunks"):
        raise ValueError(f"{name} has its own chunks, but its inputs are its microphones; remove one of the two")
    if microphones.snr_db is not None and (
        sensor.snr_db is not None or is_overridden(sensor, ReferenceSensor, "transfer")
    ):
        raise ValueError(
            f"the microphones of {name} have an snr_db, but its noise is added to its channels; "
            f"give snr_db to {name} alone"
        )
    return microphones


def _noise_ratio(sensor: ReferenceSensor, microphones: MicrophoneArray | None) -> float:
    if sensor.snr_db is not None:
        return 10 ** (-sensor.snr_db / 10)
    return 0.0 if microphones is None else microphones.noise_ratio


def _signals_of(sensor: ReferenceSensor, scene: "Scene") -> list[int]:
    """Diffuse noise is one source with many signals."""
    starts = np.cumsum([0, *(source.components for source in scene.noise)]).tolist()
    # A subclass with its own __post_init__ may hold the index as it was given.
    sources = range(len(scene.noise)) if sensor.source is None else np.ravel(sensor.source).tolist()
    for index in sources:
        checks.whole_number(f"the source of {type(sensor).__name__}", index, at_least=0, at_most=len(scene.noise) - 1)
    signals = [starts[index] + each for index in sources for each in range(scene.noise[index].sensed_components)]
    if not signals:
        raise ValueError(f"references has a {type(sensor).__name__}, but the recording has no references to give it")
    return signals


def _relative_amplitudes(scene: "Scene") -> Array:
    """Of each signal's source, over that of the strongest."""
    amplitudes = np.array(
        [each.amplitude if each.total_level_db is None else pressure(each.total_level_db) for each in scene.noise]
    )
    return np.repeat(amplitudes / amplitudes.max(), [each.components for each in scene.noise])


def _checked_transfer(sensor: ReferenceSensor, frequencies: Array, inputs: int) -> Array:
    name = f"{type(sensor).__name__}.transfer"
    transfer = np.asarray(sensor.transfer(frequencies.copy(), inputs))
    shape = transfer.shape
    if transfer.ndim == 2:
        transfer = np.broadcast_to(transfer, (len(frequencies), *shape))
    if transfer.ndim != 3 or transfer.shape[::2] != (len(frequencies), inputs) or not transfer.size:
        raise ValueError(
            f"{name} gave shape {shape}; return (frequency, channel, input), which is "
            f"({len(frequencies)}, any, {inputs}) here, or (channel, input)"
        )
    if transfer.dtype.kind not in "biufc" or not np.isfinite(transfer).all():
        raise ValueError(f"{name} gave NaN, infinity or something that is no number; return finite values")
    return transfer.astype(complex)
