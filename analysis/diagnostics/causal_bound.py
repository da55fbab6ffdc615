"""The causal Wiener bound: the best that any causal FIR filter of a given length can do.

Let d be the primary noise at the scored channels, G the secondary path to them, x the references after the latency,
and v their white sensor noise, of covariance N. The filter W, with the taps W(0) … W(I-1), minimises

    J(W) = Σₙ ‖d + G ∗ W ∗ x‖² + E Σₙ ‖G ∗ W ∗ v‖²,

and the bound is 10 log₁₀(J(W) / J(0)). With w(i) as the rows of W(i) end to end, the normal equations are

    Σⱼ R(i - j) w(j) = -p(i),    i, j = 0 … I-1.

They are block Toeplitz, with blocks of size loudspeakers · references. R and p are the inverse Fourier transforms of

    (Gᴴ G) ⊗ (S_xx + N)*    and    Gᴴ S_dx,

where S_xx = X Xᴴ and S_dx = D Xᴴ come from one stretch of the signals under a Hann window, and N is scaled by that
window's energy. The bound is thus the optimum for that stretch, and not an expectation.

Fading the signals is exact where d and x are both filtered from them. In a recording they are separate signals, and d
lags x, so that one window cuts different parts of the same sound. That leaves a false residual, of -35 dB for a lag of
10 ms in 2 s. There the window h is put on the residual instead,

    J(W) = Σₙ h(n)² ‖d + G ∗ W ∗ x‖² + E Σₙ ‖G ∗ W ∗ v‖².

Its normal equations are only nearly Toeplitz. Conjugate gradients solve them, from the solution of the Toeplitz ones,
which are also their preconditioner.

For the bound of a weighted level, give paths that both end in a filter with the weighting's gain.

Small problems are solved by the block recursion in `toeplitz.py`, and large ones by the iterations in `kronecker.py`,
within the work that `bound_cost.py` allows.

References
----------
S. J. Elliott, Signal Processing for Active Control, Academic Press, 2001, for the optimal multichannel FIR filter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ...control.broadband.kronecker import improving_filters
from ...control.broadband.toeplitz import solve_toeplitz
from ...scene.base.checks import TINY, Array
from ...scene.base.convolution import Convolver
from ...scene.base.progress import counted, phase
from ...scene.base.threads import one_blas_thread
from ..results.levels import decibels
from .bound_cost import CHUNK, MOST_ITERATIONS, BoundCost, block_size_for

_WEAK = 1e-3  # of the strongest reference's energy
_ROUNDING = 1e-24  # likewise; below this a reference holds only rounding errors
_RESOLVED = 1e-14  # of J(0); below this, subtracting the iterations' gains gives only rounding errors
_ROWS = 8  # channels that are correlated at once; few, to save memory

# What the later half of the iterations gained, in dB, is about what is left to gain.
_SETTLED_DB = 0.005  # at which they stop: less than a table shows
_VISIBLE_DB = 0.3  # above which a bound that ran out of work is withheld, since a controller might beat it
_FIRST_TEST = 16  # iterations; the gains of the first few are too uneven to judge by

# For recordings. All are set by hand, on band noise that can be reduced by 10 to 50 dB.
_RUN_IN = 1 / 8  # the most of the stretch that only fills the filters, before the window opens
_UNBIASED_DB = 0.1  # a change of J below which it is not refined further
_MOST_REFINEMENTS = 6  # each takes one more solution of the Toeplitz equations


def causal_bound(
    primary: Array,
    secondary: Array,
    mixing: Array,
    signals: Array,
    *,
    reference_noise: Array,
    taps: int,
    latency: int,
    run_work: float = 0.0,
    lowest: float = 0.0,
    is_recorded: bool = False,
) -> float:
    """In dB, for the stretch `signals` (sample, signal), faded in and out. NaN if it would take too long.

    `primary` is (channel, signal, tap) and `secondary` is (channel, loudspeaker, tap), where `primary` may have more
    channels. `mixing` is (reference, signal, tap). `reference_noise` is the power of the white noise in each reference.
    `run_work` is the number of operations in the run that is scored, which the bound may take too. The references'
    noise does not count below `lowest`, in units of the sample rate, since the scores leave infrasound out.
    `is_recorded` says that the delays between the references and the disturbances lie in the signals themselves.
    """
    cost = cost_of(primary, secondary, mixing, len(signals), taps=taps, latency=latency, run_work=run_work)
    if not cost.is_affordable:
        return np.nan
    cost.refuse_past_memory()
    channels = len(secondary)
    size = cost.fft_size
    with phase("causal bound"), one_blas_thread:
        decay = cost.samples - len(signals)
        run_in = min(decay, int(_RUN_IN * len(signals))) if is_recorded else 0
        window = np.pad(np.hanning(len(signals) - run_in + 2)[1:-1], (run_in, 0))
        windowed = np.pad(signals * window[:, None], [(0, decay), (0, 0)])
        disturbance = _convolved(primary, windowed)
        before = float(np.vdot(disturbance, disturbance))
        delayed_references = np.roll(_convolved(mixing, windowed), latency, axis=0)
        noise_energy = reference_noise * np.sum(window**2)  # the diagonal of N
        gains = _lifting_gains(np.sum(delayed_references**2, axis=0) + noise_energy)
        delayed_references *= gains
        noise_energy = noise_energy * gains**2

        reference_spectra = _cross_spectra(delayed_references, delayed_references, size)
        is_scored = np.fft.rfftfreq(size) >= lowest
        reference_spectra[is_scored] += np.diag(noise_energy)
        path = np.ascontiguousarray(np.moveaxis(np.fft.rfft(secondary, size), -1, 0))
        adjoint = path.conj().swapaxes(1, 2)
        gram = adjoint @ path
        disturbance_spectra = _cross_spectra(disturbance[:, :channels], delayed_references, size)
        right = -np.fft.irfft(adjoint @ disturbance_spectra, axis=0)[:taps]  # -p

        def solve(right: Array, energy: float) -> Array | None:
            if cost.is_direct:
                return _solved_directly(gram, reference_spectra, right)
            return _solved_by_iterations(gram, reference_spectra, right, energy, cost)

        wiener = solve(right, before)
        if wiener is None:
            return np.nan

        # The filter is scored directly, since a difference of energies would magnify the solver's rounding.
        residual = disturbance  # in place, to save memory
        residual[:, :channels] += _convolved(secondary, _convolved(np.moveaxis(wiener, 0, -1), delayed_references))
        noise = _SensorNoise(gram, is_scored[:, None, None] * noise_energy)
        after = np.vdot(residual, residual) + noise.energy(wiener)
        level = float(decibels(np.array(after), np.array(before)))
        if not is_recorded:
            return level

        references = np.pad(_convolved(mixing, signals) * gains, [(latency, 0), (0, 0)])[: len(signals)]
        faded = _FadedResidual(_convolved(primary, signals), references, secondary, adjoint, window[:, None], noise)
        return _refined_level(faded, wiener, level, solve)


@dataclass(frozen=True)
class _SensorNoise:
    """The term of J that the references' noise makes. Filters are (tap, loudspeaker, reference)."""

    gram: Array  # Gᴴ G
    spectra: Array  # the diagonal of N, as (frequency, 1, reference)

    def half_gradient(self, wiener: Array) -> Array:
        responses = np.fft.rfft(wiener, 2 * (len(self.gram) - 1), axis=0)
        return np.fft.irfft(self.gram @ responses * self.spectra, axis=0)[: len(wiener)]

    def energy(self, wiener: Array) -> float:
        return float(np.vdot(wiener, self.half_gradient(wiener)))


@dataclass(frozen=True)
class _FadedResidual:
    """J with the window on the residual. The signals are (sample, channel), and not faded."""

    disturbance: Array
    references: Array  # after the latency
    secondary: Array
    adjoint: Array  # Gᴴ
    window: Array
    noise: _SensorNoise

    def anti_noise(self, wiener: Array) -> Array:
        """Faded, in all of the disturbance's channels."""
        sound = _convolved(self.secondary, _convolved(np.moveaxis(wiener, 0, -1), self.references))
        return self.window * np.pad(sound, [(0, 0), (0, self.disturbance.shape[1] - sound.shape[1])])

    def energy(self, sound: Array, wiener: Array) -> float:
        return float(np.vdot(sound, sound)) + self.noise.energy(wiener)

    def descent(self, residual: Array, wiener: Array) -> Array:
        """Minus half of the gradient of J, given the filter's faded residual."""
        size = 2 * (len(self.adjoint) - 1)
        spectra = _cross_spectra(self.window * residual[:, : len(self.secondary)], self.references, size)
        return -np.fft.irfft(self.adjoint @ spectra, axis=0)[: len(wiener)] - self.noise.half_gradient(wiener)


def _refined_level(
    faded: _FadedResidual, wiener: Array, toeplitz_level: float, solve: Callable[[Array, float], Array | None]
) -> float:
    """The least J in dB, by conjugate gradients from the solution of the Toeplitz equations, which `solve` solves."""
    residual = faded.window * faded.disturbance
    before = np.vdot(residual, residual)
    residual += faded.anti_noise(wiener)
    energy = faded.energy(residual, wiener)
    levels = [toeplitz_level, float(decibels(np.array(energy), before))]
    earlier: list[tuple[Array, Array]] = []  # each direction, with its anti-noise
    while abs(levels[-1] - levels[-2]) > _UNBIASED_DB and len(earlier) < _MOST_REFINEMENTS:
        descent = faded.descent(residual, wiener)
        direction = solve(descent, energy)
        if direction is None or not direction.any():
            break
        sound = faded.anti_noise(direction)
        for other, other_sound in earlier:
            overlap = np.vdot(sound, other_sound) + np.vdot(direction, faded.noise.half_gradient(other))
            share = overlap / faded.energy(other_sound, other)
            direction = direction - share * other
            sound -= share * other_sound
        earlier.append((direction, sound))

        step = np.vdot(descent, direction) / faded.energy(sound, direction)
        wiener = wiener + step * direction
        residual += step * sound
        energy = faded.energy(residual, wiener)
        levels.append(float(decibels(np.array(energy), before)))
    return levels[-1]


def cost_of(
    primary: Array, secondary: Array, mixing: Array, samples: int, *, taps: int, latency: int, run_work: float
) -> BoundCost:
    """Of `causal_bound`, for a stretch of so many `samples`."""
    references, signals, mixing_taps = mixing.shape
    _, loudspeakers, path_taps = secondary.shape
    decay = primary.shape[-1] + mixing_taps + path_taps + taps + latency  # after which all responses have ended
    return BoundCost(
        samples=samples + decay,
        signals=signals,
        channels=len(primary),
        loudspeakers=loudspeakers,
        references=references,
        taps=taps,
        path_taps=path_taps,
        primary_taps=primary.shape[-1],
        mixing_taps=mixing_taps,
        run_work=run_work,
    )


def _solved_directly(gram: Array, reference_spectra: Array, right: Array) -> Array:
    taps, loudspeakers, references = right.shape
    unknowns = loudspeakers * references
    autocorrelation = np.empty((taps, loudspeakers, references, loudspeakers, references))  # R
    for row in range(loudspeakers):
        kronecker_rows = reference_spectra.conj()[:, :, None] * gram[:, row, None, :, None]
        autocorrelation[:, row] = np.fft.irfft(kronecker_rows, axis=0)[:taps]
    solution = solve_toeplitz(autocorrelation.reshape(taps, unknowns, unknowns), right.reshape(taps, -1))
    return solution.reshape(right.shape)


def _solved_by_iterations(
    gram: Array, reference_spectra: Array, right: Array, before: float, cost: BoundCost
) -> Array | None:
    """None if the allowed work ends while J, which starts from `before`, still falls visibly."""
    wiener = np.zeros_like(right)
    energies = [before]
    recent_gain = 0.0  # dB
    improving = islice(improving_filters(gram, reference_spectra, right, cost.orders), cost.iterations)
    for improved, gain in counted(improving, cost.iterations, "causal bound"):
        wiener = improved
        energies.append(max(energies[-1] - gain, _RESOLVED * before))
        done = len(energies) - 1
        recent_gain = 10 * np.log10(energies[done // 2] / energies[done])
        if done >= _FIRST_TEST and recent_gain < _SETTLED_DB:
            break
    is_cut_short = len(energies) - 1 == cost.iterations < MOST_ITERATIONS
    return None if is_cut_short and recent_gain > _VISIBLE_DB else wiener


def _lifting_gains(energies: Array) -> Array:
    """A gain on a reference does not change the optimum, but the solver's ridge would drown a weak one."""
    shares = energies / (energies.max() + TINY)
    is_weak = (shares < _WEAK) & (shares > _ROUNDING)
    return np.where(is_weak, shares, 1) ** -0.5


def _convolved(responses: Array, samples: Array) -> Array:
    """To the length of `samples`, a chunk at a time."""
    block_size = block_size_for(responses.shape[-1])
    convolver = Convolver(responses, block_size)
    output = np.empty((len(samples), len(responses)))
    for start in range(0, len(samples), CHUNK):
        chunk = samples[start : start + CHUNK]
        whole_blocks = np.pad(chunk, [(0, -len(chunk) % block_size), (0, 0)])
        output[start : start + CHUNK] = convolver(whole_blocks)[: len(chunk)]
    return output


def _cross_spectra(first: Array, second: Array, size: int) -> Array:
    """Σ A Bᴴ on an FFT of `size`, from the correlation's lags within half of that.

    The signals are cut into blocks of half the size. Those lags pair a block only with itself and its neighbours.
    """
    half = size // 2

    def block_spectra(signals: Array) -> Array:
        """As (frequency, channel, block)."""
        blocks = np.pad(signals, [(0, -len(signals) % half), (0, 0)]).reshape(-1, half, signals.shape[1])
        return np.ascontiguousarray(np.fft.rfft(blocks, size, axis=1).transpose(1, 2, 0))

    ours = block_spectra(first)
    theirs = block_spectra(second).conj().swapaxes(1, 2)
    spectra = np.empty((half + 1, first.shape[1], second.shape[1]), complex)
    for start in range(0, first.shape[1], _ROWS):
        rows = ours[:, start : start + _ROWS]
        lags = np.fft.irfft(rows @ theirs, axis=0)
        lags[:half] += np.fft.irfft(rows[..., 1:] @ theirs[:, :-1], axis=0)[half:]
        lags[half:] += np.fft.irfft(rows[..., :-1] @ theirs[:, 1:], axis=0)[:half]
        spectra[:, start : start + _ROWS] = np.fft.rfft(lags, axis=0)
    return spectra
