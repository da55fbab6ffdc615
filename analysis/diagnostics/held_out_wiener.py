"""The causal Wiener filter of any subset of the references, judged on samples that it was not fitted to.

The signals are cut into cycles, and the middle of each is held out. What lies between is faded in and out, and adds to
the correlations of the normal equations in `causal_bound.py`. A subset's equations are a part of those, so the signals
are read only once. On the held-out samples, its filter W is played through the secondary path G:

    residual share = Σₙ ‖d + G ∗ W ∗ x‖² / Σₙ ‖d‖².
"""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np
from scipy.fft import next_fast_len

from ...control.broadband.kronecker import improving_filters
from ...scene.base.checks import Array
from ...scene.base.memory import refuse_past_memory

Subset = frozenset[int]

# These are set by hand.
_HELD_OUT = 0.25  # share of the samples
_MOST_HELD_OUT = 2**17  # samples, which are kept in memory: about a minute
_CYCLES = 64  # many, so that both parts sample all of a noise that changes, such as an engine's run-up
_SHORTEST_CYCLE = 2048  # samples; with this, the fades limit a noise-free free-field rig to about -45 dB
_LEAST_PATHS = 16  # lengths of the secondary path in a cycle; with 6 the fades cost 5 dB of 42 in a room
_LEAST_REACHES = 4  # lengths of path and filter in a cycle, so that the longest lags have samples
_LONGEST_CYCLE = 2**17  # samples, to save memory
_FADE = 1 / 6  # of a fitted part, at each end
_SAMPLES_PER_TAP = 2  # fitted ones, for each tap of each reference; with so few, the fit's error doubles the residual
_LEAST_FILTER_LENGTHS = 8  # fitted, for few references
_REDUNDANT = 1e-10  # of a reference's power; if the others leave less of it unexplained, it is a mix of them
_DEEPEST = 1e-7  # residual share below which the iterations' gains no longer count: -70 dB
_SETTLED_DB = 0.02  # gained by the later half of the iterations, which is about what is left to gain
_LEAST_ITERATIONS = 8  # the gains of the first few are too uneven to judge by
_MOST_ITERATIONS = 200


def least_samples(references: int, taps: int, latency: int) -> int:
    fitted = max(_SAMPLES_PER_TAP * references * taps, _LEAST_FILTER_LENGTHS * (taps + latency))
    return math.ceil(fitted / (1 - _HELD_OUT))


class WienerStatistics:
    """Gathers `cycles` blocks of `cycle` samples.

    `secondary` is (microphone, loudspeaker, tap), and includes the latency. `target` gives the share of the disturbance
    that is to be cancelled, at frequencies in cycles per sample.
    """

    def __init__(
        self, secondary: Array, references: int, taps: int, samples: int, target: Callable[[Array], Array]
    ) -> None:
        microphones, _, path_taps = secondary.shape
        self.secondary = secondary
        self.references = references
        self.taps = taps
        self.reach = reach = next_fast_len(path_taps + taps, real=True)  # the longest lag that matters
        self._target = target
        cycles = min(_CYCLES, samples // max(_SHORTEST_CYCLE, _LEAST_PATHS * path_taps, _LEAST_REACHES * reach))
        self.cycles = max(cycles, math.ceil(samples / _LONGEST_CYCLE))
        self.cycle = samples // self.cycles
        self.held_out = min(int(_HELD_OUT * self.cycle), _MOST_HELD_OUT // self.cycles)  # samples of each cycle
        channels = references + microphones
        size = 8 * channels * (10 * reach * references + 3 * self.cycles * (reach + self.held_out))
        refuse_past_memory(size, "the correlations", "use fewer references or taps, or cut the paths by response_taps")
        self._spectra = np.zeros((2 * reach + 1, channels, references), complex)
        self._history = np.zeros((reach, channels))
        self._unfitted = np.zeros((0, channels))
        self.fitted_energy = 0.0
        self.kept: list[Array] = []  # the held-out samples of each cycle, after the `reach` that came before

    def add(self, samples: Array) -> None:
        """A cycle as (sample, channel): the references, then the disturbances."""
        start = (len(samples) - self.held_out) // 2
        stop = start + self.held_out
        line = np.concatenate([self._history, samples])
        self.kept.append(line[start : stop + self.reach].copy())
        self._history = line[-self.reach :].copy()
        self._fit(np.concatenate([self._unfitted, samples[:start]]))
        self._unfitted = samples[stop:]
        if len(self.kept) == self.cycles:
            self._fit(self._unfitted)

    def _fit(self, samples: Array) -> None:
        from scipy.signal.windows import tukey

        count = len(samples)
        fitted = samples * tukey(count, 2 * _FADE)[:, None]
        disturbances = fitted[:, self.references :]
        self.fitted_energy += float(np.sum(disturbances**2))
        size = next_fast_len(count, real=True)
        targets = self._target(np.fft.rfftfreq(size))[:, None] * np.fft.rfft(disturbances, size, axis=0)
        disturbances[:] = np.fft.irfft(targets, size, axis=0)[:count]
        self._correlate(fitted)

    def _correlate(self, samples: Array) -> None:
        """Each block of the references meets all channels, from one `reach` before it to one after it."""
        reach = self.reach
        block = 2 * reach
        padded = np.pad(samples, [(reach, reach + -len(samples) % block), (0, 0)])
        spans = np.lib.stride_tricks.sliding_window_view(padded, 2 * block, axis=0)[::block]
        channels = np.ascontiguousarray(np.fft.rfft(spans).transpose(2, 1, 0))
        references = np.fft.rfft(spans[:, : self.references, reach:-reach], 2 * block)
        self._spectra += channels @ np.ascontiguousarray(references.conj().transpose(2, 0, 1))

    def correlations(self) -> Array:
        """Σₙ c(n + k) x(n) for all channels c, as (k, channel, reference), with the negative lags last."""
        return np.roll(np.fft.irfft(self._spectra, axis=0)[: 2 * self.reach], -self.reach, axis=0)


class HeldOutWiener:
    """Gives the residual share of any subset, unless the disturbance `is_silent`."""

    def __init__(self, statistics: WienerStatistics) -> None:
        count = statistics.references
        self._fitted_energy = statistics.fitted_energy
        self._reach = statistics.reach
        self._shares: dict[Subset, float] = {frozenset(): 1.0}

        # A sensor's gain does not change the optimum, but the solver's ridge would drown a weak sensor.
        correlations = statistics.correlations()
        norms = np.sqrt(np.abs(np.diag(correlations[0])))
        scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        correlations *= scales
        correlations[:, :count] *= scales[:, None]
        self._covariance = correlations[0, :count].copy()
        spectra = np.fft.rfft(correlations, axis=0)
        path = _spectra(statistics.secondary, len(correlations))
        adjoint = path.conj().swapaxes(1, 2)
        self._gram = adjoint @ path
        self._reference_spectra = spectra[:, :count]
        self._right = -np.fft.irfft(adjoint @ spectra[:, count:], axis=0)[: statistics.taps]

        kept = np.stack(statistics.kept).transpose(2, 0, 1)  # (channel, cycle, sample)
        self._size = next_fast_len(kept.shape[-1], real=True)
        self._path = _spectra(statistics.secondary, self._size)
        self._references = _spectra(kept[:count] * scales[:, None, None], self._size)
        self._disturbances = np.ascontiguousarray(kept[count:, :, self._reach :].transpose(2, 0, 1))
        self._energy = float(np.sum(self._disturbances**2))

    @property
    def is_silent(self) -> bool:
        return self._energy == 0 or self._fitted_energy == 0

    def residual_share(self, subset: Subset) -> float:
        chosen = self._independent(subset)
        if frozenset(chosen) not in self._shares:
            self._shares[frozenset(chosen)] = self._played(self._fitted(chosen), chosen)
        return self._shares[frozenset(chosen)]

    def _independent(self, subset: Subset) -> list[int]:
        """Without silent references, and those that are a mix of earlier ones. They cannot change the optimum."""
        left = self._covariance.copy()
        chosen = []
        for index in sorted(subset):
            if left[index, index] > _REDUNDANT:
                chosen.append(index)
                left -= np.outer(left[index], left[index]) / left[index, index]
        return chosen

    def _fitted(self, chosen: list[int]) -> Array:
        """W, as (tap, loudspeaker, reference)."""
        spectra = np.ascontiguousarray(self._reference_spectra[:, chosen][:, :, chosen])
        right = np.ascontiguousarray(self._right[:, :, chosen])
        order = (len(right) - 1) // 2
        wiener = np.zeros_like(right)
        shares = [1.0]
        for improved, gain in islice(improving_filters(self._gram, spectra, right, (order, order)), _MOST_ITERATIONS):
            wiener = improved
            shares.append(max(shares[-1] - gain / self._fitted_energy, _DEEPEST))
            recent_gain = 10 * math.log10(shares[len(shares) // 2] / shares[-1])
            if len(shares) > _LEAST_ITERATIONS and recent_gain < _SETTLED_DB:
                break
        return wiener

    def _played(self, wiener: Array, chosen: list[int]) -> float:
        drives = np.fft.rfft(wiener, self._size, axis=0) @ self._references[:, chosen]
        secondary = np.fft.irfft(self._path @ drives, self._size, axis=0)
        residuals = self._disturbances + secondary[self._reach : self._reach + len(self._disturbances)]
        return float(np.vdot(residuals, residuals)) / self._energy


def _spectra(responses: Array, size: int) -> Array:
    """Of the last axis, with the bins first."""
    return np.ascontiguousarray(np.moveaxis(np.fft.rfft(responses, size), -1, 0))
