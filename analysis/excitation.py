"""The random signals that drive one trial."""

import numpy as np

from ..scene.checks import Array
from ..scene.randomness import complex_normal
from .plant import Plant, Stage


class Excitation:
    """Successive samples for trial `index` of a plant. All methods get the same ones."""

    def __init__(self, plant: Plant, index: int) -> None:
        self._plant, self._index = plant, index
        self._amplitudes = plant.generator("amplitudes", index)
        self._reference_noise = plant.generator("reference noise", index)
        self._sensor_noise = plant.generator("sensor noise", index)

    def sources(self, stage: Stage, count: int) -> tuple[Array, Array]:
        """Source amplitudes (count, signal) and the reference signals (count, reference) they give."""
        mixing = stage.mixing[self._index]
        shape = count, mixing.shape[1]
        random = self._plant.random_amplitudes
        amplitudes = complex_normal(self._amplitudes, *shape) if random else np.ones(shape, complex)
        references = amplitudes @ mixing.T
        if deviation := self._plant.reference_noise[self._index]:
            references += deviation * complex_normal(self._reference_noise, *references.shape)
        return amplitudes, references

    def unit_sensor_noise(self, count: int, channels: int) -> Array:
        """Noise of power 1, to be scaled by the plant's `sensor_noise`."""
        if self._plant.sensor_noise[self._index] == 0:
            return np.zeros((count, channels), complex)
        return complex_normal(self._sensor_noise, count, channels)


def covariance_factor(matrix: Array) -> Array:
    """A triangular F with F Fᴴ = matrix·matrixᴴ and no more columns than rows.

    F z is then distributed like matrix·v, for unit Gaussian z and v, with fewer draws. The real,
    positive diagonal makes F unique, so that rounding cannot change what a draw means.
    """
    upper = np.linalg.qr(matrix.conj().T, mode="r")
    return (upper * np.exp(-1j * np.angle(upper.diagonal()))[:, None]).conj().T
