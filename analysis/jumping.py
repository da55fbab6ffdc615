"""NLMS with a constant reference, from one recorded iteration straight to the next.

The driving signals then follow y ← T y - a·A_yd (d + v), with T = I - a·(A_yy + A_yd (G - Ĝ)), which
is linear and time-invariant. Products of T need no eigenvectors, so they stay exact when T is not
Hermitian or A_yy is nearly singular.
"""

from typing import NamedTuple

import numba
import numpy as np

from ..control.nlms import NLMSFilter
from ..scene.checks import Array
from .excitation import Excitation, covariance_factor
from .plant import Plant


class _Jump(NamedTuple):
    """n updates at once: y ← power·y + total·forcing + noise·z."""

    power: Array
    total: Array
    noise: Array

    def then(self, later: "_Jump") -> "_Jump":
        return _Jump(
            later.power @ self.power,
            later.power @ self.total + later.total,
            covariance_factor(np.hstack([later.power @ self.noise, later.noise])),
        )


def _jump_by(count: int, known: dict[int, _Jump]) -> _Jump:
    if count not in known:
        half = _jump_by(count // 2, known)
        known[count] = half.then(half).then(known[1]) if count % 2 else half.then(half)
    return known[count]


def run_jumping(adaptive: NLMSFilter, plant: Plant, marks: Array) -> Array:
    """Wᵀ at each mark, as (trial, mark, reference, loudspeaker). All trials must share one reference."""
    trials, (loudspeakers, references) = len(plant.trials), adaptive.filter.shape
    history = np.zeros((trials, len(marks), references, loudspeakers), complex)
    filters = np.zeros((trials, references, loudspeakers), complex)
    excitations = [Excitation(plant, index) for index in range(trials)]
    identity, cross = np.eye(loudspeakers, dtype=complex), adaptive.weights.cross
    noise = covariance_factor(np.hstack([cross, 0 * identity]))
    for stage, end in plant.stretches(marks[-1]):
        inside = np.flatnonzero((marks > stage.start) & (marks <= end))
        gaps, order = np.unique(
            np.diff([stage.start, *np.union1d(marks[inside], [end])]), return_inverse=True
        )
        reference = stage.mixing[0, :, 0]
        power = np.vdot(reference, reference).real
        rate = adaptive.step(power) * power
        known = {1: _Jump(identity - rate * adaptive.loop_matrix(stage.secondary), identity, rate * noise)}
        powers, totals, noises = map(
            np.array, zip(*(_jump_by(gap, known) for gap in gaps.tolist()), strict=True)
        )
        matrices = np.concatenate([powers, noises], axis=2).swapaxes(1, 2)
        parts = np.ascontiguousarray(matrices.real), np.ascontiguousarray(matrices.imag)
        # Only the part of W along x moves.
        direction = reference.conj()[:, None] / (power or 1)
        for index, excitation in enumerate(excitations):
            first = reference @ filters[index]
            forcing = totals @ (-rate * (cross @ stage.primary[index, :, 0]))
            draws = plant.sensor_noise[index] * excitation.unit_sensor_noise(len(order), loudspeakers)
            states = (
                filters[index] + direction * (_follow(first, *parts, forcing, draws, order) - first)[:, None]
            )
            history[index, inside], filters[index] = states[: len(inside)], states[-1]
    return history


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _follow(first: Array, real: Array, imaginary: Array, forcing: Array, draws: Array, order: Array) -> Array:
    """y ← forcing + [y, z]·(real + j·imaginary), with the matrices that `order` picks."""
    size = len(first)
    states = np.empty((len(order), size), np.complex128)
    state_re, state_im = np.empty(size), np.empty(size)
    for step in range(len(order)):
        gap = order[step]
        for i in range(size):
            state_re[i], state_im[i] = forcing[gap, i].real, forcing[gap, i].imag
        for j in range(2 * size):
            value = draws[step, j - size] if j >= size else (states[step - 1, j] if step else first[j])
            for i in range(size):
                state_re[i] += value.real * real[gap, j, i] - value.imag * imaginary[gap, j, i]
                state_im[i] += value.real * imaginary[gap, j, i] + value.imag * real[gap, j, i]
        for i in range(size):
            states[step, i] = complex(state_re[i], state_im[i])
    return states
