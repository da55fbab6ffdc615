"""Stacks of matrices, such as one for each frequency."""

from .checks import Array


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each, over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)
