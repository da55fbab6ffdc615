"""A controller that works sample by sample like hardware, as an adaptive algorithm of a simulation."""

from typing import Protocol

import numpy as np

from ...scene.base.checks import Array
from ...scene.base.notices import warn
from ..broadband.broadband_filter import BroadbandFilter
from ..knowledge.broadband import BroadbandKnowledge
from .algorithm import DelayLine, Fir
from .supervisor import Status


class Processor(Protocol):
    """The interface of the exported C."""

    @property
    def status(self) -> Status: ...

    def output(self, sensors: Array) -> Array: ...

    def monitor(self, errors: Array) -> None: ...

    def adapt(self, errors: Array) -> None: ...


class ProcessorInTheLoop(BroadbandFilter):
    """Gives the processor the signals that hardware would, in the same order.

    A simulation delays the references by the latency Δ, while hardware delays the driving signals. So the processor
    runs Δ samples behind the simulation, and gets the errors that much later.

    A simulation also neutralises feedback and forms the internal model, which the processor does itself. So the
    feedback is put back into the references, and the channels of the internal model are left out.
    """

    def __init__(
        self,
        knowledge: BroadbandKnowledge,
        processor: Processor,
        *,
        adapts: bool,
        multiply_accumulates: int | None = None,
    ) -> None:
        """`multiply_accumulates` are those of one sample, if they are known."""
        super().__init__(knowledge, history=knowledge.taps)
        self._multiply_accumulates = multiply_accumulates
        self.processor = processor
        self._adapts = adapts
        self._sensors = sensor_channels(knowledge)
        self._errors_on_their_way = DelayLine(knowledge.latency_samples + 1, len(knowledge.microphones))
        self._feedback = None
        if knowledge.feedback_path is not None and self._sensors:
            self._feedback = Fir(knowledge.feedback_path[self._sensors])
            self._feedback_delay = max(knowledge.latency_samples, 1)
            self._played = DelayLine(self._feedback_delay + self._feedback.taps, len(knowledge.loudspeakers))

    def play(self, references: Array) -> Array:
        sensors = references[0, self._sensors]
        if self._feedback is None:
            return self.processor.output(sensors)[None]
        drives = self.processor.output(sensors + self._feedback(self._played, self._feedback_delay - 1))
        limits = self.knowledge.peak_limits
        self._played.push(drives if limits is None else np.clip(drives, -limits, limits))
        return drives[None]

    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        self._errors_on_their_way.push(errors[0])
        arrived = self._errors_on_their_way.window(1, self.knowledge.latency_samples).copy()
        if self._adapts:
            self.processor.adapt(arrived)
        else:
            self.processor.monitor(arrived)
        if self._multiply_accumulates is not None:
            self.operations = (self.operations or 0.0) + 2 * self._multiply_accumulates

    @property
    def has_failed(self) -> bool:
        return self.processor.status > Status.PAUSED


def sensor_channels(knowledge: BroadbandKnowledge) -> list[int]:
    """The references that are not those of an internal model."""
    channels = list(range(knowledge.reference_count))
    if knowledge.internal_model is not None:
        del channels[knowledge.internal_model]
    return channels


def check_rig(
    knowledge: BroadbandKnowledge, name: str, counts: tuple[int, int, int], rate: float, latency: int
) -> None:
    """`counts` are those of a controller's sensors, loudspeakers and microphones. Another latency may be meant."""
    present = len(sensor_channels(knowledge)), len(knowledge.loudspeakers), len(knowledge.microphones)
    for kind, own, found in zip(("references", "loudspeakers", "microphones"), counts, present, strict=True):
        if own != found:
            raise ValueError(f"{name} was made for {own} {kind}, but the scene has {found}; design it for this rig")
    if not np.isclose(rate, knowledge.sample_rate, rtol=1e-6):
        raise ValueError(
            f"{name} runs at {rate:g} Hz, but the run controls at {knowledge.sample_rate:g} Hz; "
            "give the sample_rate and the control_rate of the run that it was designed from"
        )
    if latency != knowledge.latency_samples:
        warn(
            f"{name} was designed for a latency of {latency} samples, but the run has {knowledge.latency_samples}; "
            "give the latency and the converter_delay of the run that it was designed from",
            UserWarning,
        )
