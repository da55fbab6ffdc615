"""The two levels that take no account of time: the loudspeakers' bound, and the limit that coherence sets.

In each bin of one long FFT, let Π project on the range of the secondary path G to the region. No driving signals remove
(I - Π) d. The non-causal Wiener filter predicts d by H x, with H = S_dx S_xx⁻¹, and so also leaves Π (d - H x).
"""

import numpy as np
from scipy.fft import next_fast_len

from ...control.knowledge.weighting import power_gains
from ...scene.base.checks import TINY, Array
from ...scene.base.convolution import convolved
from ...scene.base.matrices import adjoint
from ..broadband.stretch import Stretch
from .replay import Replay
from .wiener_filters import delay, equalizing_gains, on_grid, traces

_RIDGE = 1e-12  # of a matrix's trace, so that a singular one can be inverted
# Frame lengths in the signals, for each reference. Set by hand: chance then explains a sixth, which can be allowed for.
_FRAMES_PER_REFERENCE = 3
_LEAST_FRAME = 16  # samples


def non_causal_shares(replay: Replay) -> tuple[float, float]:
    """Of the primary noise's power: what the best driving signals leave, and what the best filter leaves."""
    start, stop = replay.stretch
    projection = _Projection(replay, max(stop - start, min(replay.size, stop)))
    # The window is on the sources. On the disturbance it would mix neighbouring frequencies, whose ranges differ.
    sources = projection.transformed(replay.inputs[:stop, : replay.primary.shape[1]])
    disturbance = np.column_stack(
        [np.einsum("sf,fs->f", np.fft.rfft(each, projection.size), sources) for each in replay.primary]
    )
    bound = max(1 - projection.removable(disturbance) / projection.power(disturbance), 0.0)
    return bound, bound + _unexplained(replay, projection, 1 - bound)


class _Projection:
    """Π, for signals of some `length`. Powers are under the run's weighting, on an arbitrary scale."""

    def __init__(self, replay: Replay, length: int) -> None:
        self.length = length
        self._secondary = replay.secondary
        self._fade = replay.size // 2
        self.size = 2 * next_fast_len((length + replay.primary.shape[-1]) // 2 + 1, real=True)
        self._gains = power_gains(replay.experiment.weighting, np.fft.rfftfreq(self.size, 1 / replay.experiment.rate))
        paths = (on_grid(each[None], self.size) for each in self._secondary)  # one at a time, to save memory
        self._gram = _loaded(sum((adjoint(path) * path for path in paths), np.zeros((1, 1, 1))))

    def transformed(self, signals: Array) -> Array:
        """Of the last samples, under a window that is flat but for its ends, so that all moments count nearly alike."""
        signals = signals[-self.length :]
        fade = min(self._fade, len(signals) // 2)
        ramp = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / max(fade, 1)) ** 2
        window = np.concatenate([ramp, np.ones(len(signals) - 2 * fade), ramp[::-1]])
        return np.fft.rfft(signals * window[:, None], self.size, axis=0)

    def power(self, field: Array) -> float:
        return float(self._gains @ np.sum(np.abs(field) ** 2, axis=1)) + TINY

    def removable(self, field: Array) -> float:
        """The power of Π times a field, (frequency, channel)."""
        gradient = np.zeros((*self._gram.shape[:2], 1), complex)
        for channel, path in enumerate(self._secondary):
            gradient += adjoint(on_grid(path[None], self.size)) * field[:, channel, None, None]
        return float(self._gains @ traces(adjoint(gradient) @ np.linalg.solve(self._gram, gradient)))


def _unexplained(replay: Replay, projection: _Projection, removable: float) -> float:
    """The share of Π (d - H x), where `removable` is that of Π d.

    It is the lower of two estimates, since each can err far upwards: that from the spectra if a recording's references
    lead by a good part of a frame, and that from playing H if it rings for longer than a frame.
    """
    size = replay.size
    lead = size // 2
    excerpt = replay.excerpt
    # Where the signals end with the run, the stretch is moved back, to leave a future.
    moved = max(excerpt.stretch.stop + lead - len(excerpt.inputs), 0)
    excerpt = excerpt._replace(stretch=Stretch(*(max(each - moved, 0) for each in excerpt.stretch)))
    reference_count = replay.references.shape[1]
    frame = max(len(excerpt.inputs) // (_FRAMES_PER_REFERENCE * reference_count), _LEAST_FRAME)
    inputs, averages = excerpt.spectra(size, longest_frame=frame)

    reached = on_grid(replay.primary[: len(replay.secondary)], size)
    sources = reached.shape[2]
    mixing = on_grid(replay.stage.references, size)
    references = mixing @ inputs @ adjoint(mixing) + replay.sensor_noise
    cross = reached @ (inputs[:, :sources] @ adjoint(mixing))
    scales = equalizing_gains(references)
    predictor = adjoint(np.linalg.solve(_loaded(references * scales * scales[:, None]), adjoint(cross * scales)))
    predictor *= scales

    adjoint_path = adjoint(on_grid(replay.secondary, size))
    projected = adjoint_path @ reached
    whole = projected @ inputs[:, :sources, :sources] @ adjoint(projected)
    explained = (adjoint_path @ predictor) @ adjoint(adjoint_path @ cross)
    left, total = (
        float(replay.gains[:, 0, 0] @ traces(np.linalg.solve(_loaded(replay.gram), each)))
        for each in (whole - explained, whole)
    )
    not_by_chance = max(1 - reference_count / averages, TINY)  # each reference explains 1 / averages by chance
    from_spectra = removable * float(np.clip(left / (total + TINY) / not_by_chance, 0, 1))

    stop = replay.stretch.stop - moved
    if stop < projection.length // 2:
        return from_spectra
    taps = np.moveaxis(np.fft.irfft(predictor * delay(lead, size), axis=0), 0, -1)
    disturbance = replay.disturbance[:stop]
    residual = disturbance[:, : len(taps)] - convolved(taps, replay.references)[lead : lead + stop]
    played = projection.removable(projection.transformed(residual))
    return min(from_spectra, played / projection.power(projection.transformed(disturbance)))


def _loaded(matrices: Array) -> Array:
    return matrices + (_RIDGE * traces(matrices) + TINY)[:, None, None] * np.eye(matrices.shape[1])
