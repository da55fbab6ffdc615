"""The coefficients of the embedded controller, which its Python and its C form share."""

import base64
from typing import Any, Self

import numpy as np

from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.values import Value, immutable

NEGLIGIBLE = 1e-15  # smaller values count as zero, so that no product of two is a denormal number in single precision
LARGEST = 1e15  # larger values count as not finite, so that no square overflows

_FILTERS = ("filter", "feedback", "whitening", "equalizer", "gradient")
_WORD = 4  # bytes
# The single numbers in the structs of `c/quietzone.h`.
_SCALARS = 15
_ADAPTATION_SCALARS = 12


@immutable
class EmbeddedDesign(Value):
    """The filters and levels that `embedded_controller` designs. All filters are (output, input, tap).

    Parameters
    ----------
    sample_rate, latency_samples
        In Hz, and the samples after which a driving signal must reach the loudspeakers.
    filter
        The designed control filter W₀.
    reference_rms, error_rms, drive_rms
        Of each channel in the simulation: the references, the error signals with control off, and the driving signals.
    error_ceiling, residual_power
        The summed power of the error signals above which the controller mutes, and that which the designed filter
        leaves.
    sensor_power
        The summed power of the sensors, as the supervisor measures it, below which that ceiling falls.
    peak_limits
        The driving signal at which each loudspeaker clips, if they have limits.
    feedback
        What is taken off the references, from driving signals that are `feedback_delay` old.
    internal_model
        The first of the references that are estimated from the error signals, if any are.
    whitening, equalizer, gradient
        The filters Φ, H and Γ of the adaptation. They are None for a fixed filter.
    adaptive_taps, gradient_delay
        The length of the adaptive filter V, and the modelling delay D of Γ.
    least_leakage
        What keeps the adaptation stable although Γ is cut short.
    whitened_power, gradient_power
        Summed over the channels: of the whitened references, and of the gradient with control off.
    reductions
        The noise reduction in dB, under the run's weighting, of the "simulated" filter and of the "designed" one. With
        adaptation, "adapted" estimates where that comes to rest from the designed filter, and "from_zeros" is the best
        that the adaptive filter could do alone, as after a change of all the noise.
    """

    sample_rate: float
    latency_samples: int
    filter: Array
    reference_rms: tuple[float, ...]
    error_rms: tuple[float, ...]
    drive_rms: tuple[float, ...]
    error_ceiling: float
    residual_power: float
    sensor_power: float
    peak_limits: tuple[float, ...] | None = None
    feedback: Array | None = None
    internal_model: int | None = None
    whitening: Array | None = None
    equalizer: Array | None = None
    gradient: Array | None = None
    adaptive_taps: int = 0
    gradient_delay: int = 0
    least_leakage: float = 0.0
    whitened_power: float = 0.0
    gradient_power: float = 0.0
    reductions: dict[str, float] | None = None

    def __post_init__(self) -> None:
        # A design may come from a file, and its numbers go into C source. So each is checked.
        self._store(sample_rate=checks.number("sample_rate", self.sample_rate, above=0))
        for name in ("latency_samples", "adaptive_taps", "gradient_delay"):
            self._store(**{name: checks.whole_number(name, getattr(self, name), at_least=0, at_most=2**20)})
        for name in (
            "error_ceiling",
            "residual_power",
            "sensor_power",
            "least_leakage",
            "whitened_power",
            "gradient_power",
        ):
            self._store(**{name: checks.number(name, getattr(self, name), at_least=0, below=LARGEST**2)})
        for name in ("reference_rms", "error_rms", "drive_rms", "peak_limits"):
            if getattr(self, name) is not None:
                self._store(**{name: tuple(np.array(getattr(self, name), float).tolist())})
        for name in _FILTERS:
            if getattr(self, name) is not None:
                self._store(**{name: _checked_filter(name, getattr(self, name))})
        if self.reductions is not None:
            self._store(reductions={str(name): float(level) for name, level in self.reductions.items()})
        self._check_shapes()

    def _check_shapes(self) -> None:
        loudspeakers, references, _ = self.filter.shape
        expected = {
            "feedback": (references, loudspeakers),
            "whitening": (references, references),
            "equalizer": (loudspeakers, loudspeakers),
            "gradient": (loudspeakers, self.microphones + loudspeakers),
            "reference_rms": (references,),
            "drive_rms": (loudspeakers,),
            "peak_limits": (loudspeakers,),
        }
        for name, shape in expected.items():
            given = getattr(self, name)
            if given is not None and np.shape(given)[:2] != shape:
                raise ValueError(f"{name} has the shape {np.shape(given)}, which does not fit the filter; give {shape}")
        is_missing = {self.whitening is None, self.equalizer is None, self.gradient is None, not self.adaptive_taps}
        if len(is_missing) > 1:
            raise ValueError("adaptation needs whitening, equalizer, gradient and adaptive_taps; give all or none")
        if self.internal_model is not None:
            last = references - self.microphones
            first = checks.whole_number("internal_model", self.internal_model, at_least=0, at_most=last)
            self._store(internal_model=first)

    @property
    def adapts(self) -> bool:
        """Whether it has the filters for adaptation."""
        return self.gradient is not None

    @property
    def loudspeakers(self) -> int:
        """Their number."""
        return len(self.filter)

    @property
    def microphones(self) -> int:
        """The number of error microphones."""
        return len(self.error_rms)

    @property
    def sensors(self) -> int:
        """The number of references that come from outside, and not from the internal model."""
        return len(self.sensor_channels)

    @property
    def feedback_delay(self) -> int:
        """In samples. It is the latency, but a sample cannot be picked up before it has been computed."""
        return max(self.latency_samples, 1)

    @property
    def sensor_channels(self) -> list[int]:
        """Their places among all references."""
        channels = list(range(self.filter.shape[1]))
        if self.internal_model is not None:
            del channels[self.internal_model : self.internal_model + self.microphones]
        return channels

    @property
    def lengths(self) -> dict[str, int]:
        """The taps of each filter, by its name. One that is missing has 0."""
        return {name: 0 if getattr(self, name) is None else getattr(self, name).shape[-1] for name in _FILTERS}

    @property
    def correction_history(self) -> int:
        """The samples of the adaptive filter's output that are kept."""
        return max(self.gradient_delay + 1, self.lengths["equalizer"])

    @property
    def budget(self) -> dict[str, int]:
        """What the C form needs.

        The keys are "multiply_accumulates" in each sample, "output_multiply_accumulates" for those of `qz_output`,
        "ram_bytes" for the controller's struct, and "flash_bytes" for the coefficients.
        """
        loudspeakers, references, _ = self.filter.shape
        taps = self.lengths
        sizes = {name: 0 if getattr(self, name) is None else getattr(self, name).size for name in _FILTERS}
        coefficients = sum(sizes.values())
        adaptive = loudspeakers * references * self.adaptive_taps
        output = coefficients - sizes["gradient"] + adaptive
        adapting = sizes["gradient"] + 2 * adaptive + references * self.adaptive_taps
        # The samples in the delay lines, each of which is stored twice.
        delayed = references * (taps["filter"] + taps["whitening"])
        delayed += loudspeakers * (self.feedback_delay + taps["feedback"])
        scalars = 2 * self.microphones + _SCALARS
        if self.adapts:
            delayed += references * (self.gradient_delay + self.adaptive_taps)
            delayed += loudspeakers * self.correction_history
            delayed += (self.microphones + loudspeakers) * taps["gradient"]
            scalars += _ADAPTATION_SCALARS
        return {
            "multiply_accumulates": output + adapting,
            "output_multiply_accumulates": output,
            "ram_bytes": _WORD * (adaptive + 2 * delayed + scalars),
            "flash_bytes": _WORD * (coefficients + loudspeakers),
        }

    def _settings(self) -> dict[str, Any]:
        """Filters are packed, since as decimal numbers they would take four times the room in a result."""
        settings = super()._settings()
        for name in _FILTERS:
            if (taps := settings[name]) is not None:
                packed = base64.b64encode(taps.astype("<f4").tobytes()).decode()
                settings[name] = {"shape": taps.shape, "float32": packed}
        return settings

    @classmethod
    def _from_settings(cls, **settings: Any) -> Self:
        for name in _FILTERS:
            if (stored := settings.get(name)) is not None:
                settings[name] = np.frombuffer(base64.b64decode(stored["float32"]), "<f4").reshape(stored["shape"])
        return cls(**settings)

    def __repr__(self) -> str:
        sizes = f"{self.sensors} references, {self.loudspeakers} loudspeakers, {self.microphones} microphones"
        return f"EmbeddedDesign(<{sizes}, {self.filter.shape[-1]} taps at {self.sample_rate:g} Hz>)"


def in_single_precision(values: Array) -> Array:
    """The values that the C form has, held as doubles."""
    return np.where(np.abs(values) < NEGLIGIBLE, 0, values).astype(np.float32).astype(float)


def _checked_filter(name: str, given: Any) -> Array:
    taps = checks.real_array(name, given, "give real numbers as (output, input, tap)")
    if taps.ndim != 3 or not taps.size or not np.abs(taps).max() < LARGEST:
        raise ValueError(f"{name} is no filter; give finite numbers below {LARGEST:g}, as (output, input, tap)")
    rounded = in_single_precision(taps)
    rounded.flags.writeable = False
    return rounded
