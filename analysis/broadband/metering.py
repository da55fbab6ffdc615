"""The sound level meter of broadband runs.

Every level is an equivalent continuous level, Leq = 10 log₁₀ of the mean square over one `Stretch` of the run, in which
each moment counts alike. Reductions are ratios of such mean squares. Weighted levels, bands and spectra divide the same
mean square up by frequency (`spectrum.py`), so all of them agree.
"""

from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import Array
from ...scene.references.channels import connected_sensors
from .experiment import BroadbandExperiment
from .spectrum import Spectrum, SpectrumAnalyser
from .stages import joined
from .stretch import Stretch


@dataclass(frozen=True)
class Tuning:
    """All are set by hand."""

    # A stride is a pause below this share of the power of the loudest one in the second half of a run: -30 dB.
    pause_ratio: float = 1e-3
    # Or below this share of the loudest of all: -80 dB, the depth at which impulse responses are cut.
    silence_ratio: float = 1e-8
    # The Chebyshev type II high-pass: its order, its attenuation in dB, and the end of its stop band in units of the
    # lowest scored frequency. They pass 20 Hz within 0.1 dB, and stop 16 Hz. A higher order would ring for seconds.
    high_pass_order: int = 18
    high_pass_attenuation_db: float = 80.0
    high_pass_stop: float = 0.92


TUNING = Tuning()


class HighPass:
    """Takes out of successive (sample, channel) what lies below the experiment's `scored_band`."""

    def __init__(self, experiment: BroadbandExperiment, channels: int) -> None:
        self._sections = None
        lowest = experiment.scored_band[0]
        has_low_signals = any(each.lowest_frequency < lowest for each in experiment.signals)
        has_sensor_noise = any(each.noise_ratio for each in connected_sensors(experiment.scene))
        if lowest > 0 and (has_low_signals or has_sensor_noise or experiment.has_sensors):
            from scipy.signal import cheby2

            self._sections = cheby2(
                TUNING.high_pass_order,
                TUNING.high_pass_attenuation_db,
                TUNING.high_pass_stop * lowest,
                "highpass",
                output="sos",
                fs=experiment.rate,
            )
            self._state = np.zeros((len(self._sections), 2, channels))

    def __call__(self, block: Array) -> Array:
        if self._sections is None:
            return block
        from scipy.signal import sosfilt

        filtered, self._state = sosfilt(self._sections, block, axis=0, zi=self._state)
        return np.asarray(filtered)


class PauseDetector:
    """Tells which strides have so little primary noise that they are left out of a meter's `tail`."""

    def __init__(self, experiment: BroadbandExperiment) -> None:
        self._middle = experiment.samples / 2
        self._peak = 0.0
        self._late_peak = 0.0

    def is_pause(self, start: int, primary: Array) -> bool:
        power = float(np.vdot(primary, primary)) / len(primary)
        self._peak = max(self._peak, power)
        if start >= self._middle:
            self._late_peak = max(self._late_peak, power)
        return power < max(TUNING.silence_ratio * self._peak, TUNING.pause_ratio * self._late_peak)


class Meter:
    """Measures some named signals, each (sample, channel) at `factor` times the control rate, summed over channels.

    It takes the spectra of those that are `analysed`, and keeps the last samples of those that are `recorded`.

    Attributes
    ----------
    energies
        In each interval of the run.
    mean_squares
        Over the stretch.
    """

    def __init__(
        self,
        experiment: BroadbandExperiment,
        stretch: Stretch,
        *,
        factor: int = 1,
        analysed: Collection[str] = (),
        recorded: Collection[str] = (),
    ) -> None:
        self.energies: dict[str, Array] = {}
        self.mean_squares: dict[str, float] = {}
        self._ends = experiment.interval_ends * factor
        self._start = stretch.start * factor
        self._stop = stretch.stop * factor
        self._tail_length = experiment.tail * factor
        self._factor = factor
        self._time = 0
        length = self._stop - self._start
        self._analysers = {name: SpectrumAnalyser(length, experiment.rate * factor) for name in analysed}
        self._tails: dict[str, deque[Array]] = {name: deque() for name in recorded}

    def add(self, blocks: Mapping[str, Array], *, is_pause: bool) -> dict[str, float]:
        """Returns the power of each block."""
        count = len(next(iter(blocks.values())))
        intervals = np.searchsorted(self._ends, np.arange(self._time, self._time + count), side="right")
        in_stretch = slice(max(self._start - self._time, 0), max(self._stop - self._time, 0))
        self._time += count
        powers = {}
        for name, block in blocks.items():
            squares = np.einsum("ij,ij->i", block, block)
            powers[name] = float(squares.mean())
            totals = self.energies.setdefault(name, np.zeros(len(self._ends)))
            totals[intervals[0] : intervals[-1] + 1] += np.bincount(intervals - intervals[0], squares) / self._factor
            share = float(squares[in_stretch].sum()) / (self._stop - self._start)
            self.mean_squares[name] = self.mean_squares.get(name, 0.0) + share
            if name in self._analysers and len(squares[in_stretch]):
                self._analysers[name].add(block[in_stretch])
            if name in self._tails:
                self._record(name, block[:0] if is_pause else block)
        return powers

    def spectrum(self, name: str) -> Spectrum:
        """Over the stretch."""
        return self._analysers[name].spectrum()

    def tail(self, name: str) -> Array:
        """The last samples without their pauses, (sample, channel), with silence in front if they are too few."""
        values = joined(list(self._tails[name]))[-self._tail_length :]
        return np.pad(values, [(self._tail_length - len(values), 0), (0, 0)])

    def _record(self, name: str, block: Array) -> None:
        tail = self._tails[name]
        if len(block) or not tail:
            tail.append(block)
        while sum(map(len, tail)) - len(tail[0]) >= self._tail_length:
            tail.popleft()
