"""Observability: how much of the field in the region the microphones do not determine.

A diffuse field of unit power has the spatial correlation κ(a, b) = j₀(k ‖a - b‖), or J₀ in 2-D. Let K be κ between the
microphones, (M, M), κ(r) the vector of κ from them to a point r, (M,), and σ² the power of their errors. The best
linear estimate of the pressure at r then has the error variance

    u(r) = 1 - κ(r)ᵀ (K + σ² I)⁻¹ κ(r),

which is the posterior variance of a Gaussian process. The undetermined share is the mean of u over the scored points,
with the weights of any zones. The test for a warning is this project's own.

References
----------
C. E. Rasmussen and C. K. I. Williams, Gaussian Processes for Machine Learning, MIT Press, 2006.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import cholesky, solve_triangular

from ...control import Kernel, LearnedKernelControl
from ...control.interpolation.scaled_kernel import refuse_oversized_kernels
from ...scene import Scene
from ...scene.base import checks
from ...scene.base.annotations import Frequencies
from ...scene.base.checks import Array
from ...scene.base.notices import warn
from ..results.variables import description
from .control_warnings import ControlWarning, final_levels
from .remedies import Run
from .tonal_remedies import TonalAdviser

_MOST_POINTS = 2000  # a random sample of so many stands for a larger region
_MOST_MICROPHONES = 1000  # past this, the warning's test would slow a run down


@dataclass(frozen=True)
class Tuning:
    # σ², relative to the field's power. Derived from an error of 1 % in amplitude, which is set by hand.
    microphone_error: float = 1e-4
    # The share past which to warn. Set by hand: it limits the expected reduction to 10 dB.
    large_share: float = 0.1
    # dB by which the best method must fall short of the bound. Set by hand: twice the residual pressure.
    bound_gap_db: float = 6.0
    # dB by which the microphones must end quieter than the region. Set by hand.
    microphone_gap_db: float = 1.0
    # dB by which virtual sensing must do better to be advised. Set by hand: half the power.
    virtual_gain_db: float = 3.0
    # dB: a method that ends below this needs no advice, however deep the bound is. Set by hand: real rigs stop sooner.
    ample_level_db: float = -40.0


TUNING = Tuning()


def undetermined_share(scene: Scene, frequencies: Frequencies) -> xr.DataArray:
    """The share of a diffuse field's energy in the region that the microphones do not determine.

    It follows from the geometry alone, for microphones that are right to 1 %. A controller that knows no more about the
    field cannot expect a reduction past 10 log₁₀ of it.

    Parameters
    ----------
    scene
        Only its region, microphones and speed of sound count.
    frequencies
        In Hz.

    Returns
    -------
    xarray.DataArray
        From 0 to 1, by frequency.
    """
    checks.instance("scene", scene, Scene, "a Scene(...)")
    frequencies = checks.frequencies(frequencies)
    if not scene.has_positions:
        raise ValueError("the undetermined share needs the positions of the microphones, which these paths lack")
    microphones = scene.microphones.positions
    chosen = np.random.default_rng(0).permutation(len(scene.scored_points))[:_MOST_POINTS]
    points = scene.scored_points[chosen]
    weights = None if scene.scoring_shares is None else scene.scoring_shares[chosen]
    refuse_oversized_kernels(len(microphones), len(points), kernels=1)
    shares = []
    for wavenumber in 2 * np.pi * frequencies / scene.acoustics.speed_of_sound:
        gram = Kernel().correlation(microphones, microphones, wavenumber).real
        cross = Kernel().correlation(microphones, points, wavenumber).real
        root = cholesky(gram + TUNING.microphone_error * np.eye(len(gram)), lower=True)
        determined = np.sum(solve_triangular(root, cross, lower=True) ** 2, axis=0)
        shares.append(1 - np.average(determined, weights=weights))
    return xr.DataArray(
        shares,
        {"frequency": ("frequency", frequencies, description("frequency"))},
        name="undetermined_share",
        attrs={"units": "1", "long_name": "share of a diffuse field that the microphones do not determine"},
    )


def warn_about_observability(adviser: TonalAdviser) -> None:
    """Where the share is large, the microphones end quieter than the region, and no method comes near the bound."""
    scene, controllers, results = adviser.scene, adviser.controllers, adviser.results
    frequencies = results["frequency"].values
    if not scene.has_positions or len(scene.microphones) > _MOST_MICROPHONES:
        return
    # Virtual sensing has measured the region too, so the share does not limit it.
    is_direct = np.array([each.temporary_microphones(scene.region) is None for each in controllers.values()])

    def lowest_level(name: str) -> Array:
        """By frequency: of the methods, each as its mean over the trials."""
        return np.fmin.reduce(final_levels(results, name)[is_direct].mean(axis=2), initial=np.inf)

    best = lowest_level("noise_reduction")
    best_at_microphones = lowest_level("microphone_reduction")
    bound = results["bound"].values.mean(axis=1)
    with np.errstate(invalid="ignore"):
        is_far_from_bound = (best - bound > TUNING.bound_gap_db) & (best > TUNING.ample_level_db)
    is_short = is_far_from_bound & (best_at_microphones < best - TUNING.microphone_gap_db) & np.isfinite(best)
    if not is_short.any():
        return
    shares = undetermined_share(scene, frequencies[is_short]).values
    is_unobservable = shares > TUNING.large_share
    if not is_unobservable.any():
        return
    worst = np.flatnonzero(is_short)[shares.argmax()]
    # The remedy is the learned kernel with virtual microphones, so a run in which that works needs no warning.
    is_learned = np.array([isinstance(each, LearnedKernelControl) for each in controllers.values()])
    with_remedy = final_levels(results, "noise_reduction")[is_learned & ~is_direct, worst].mean(axis=1)
    if (with_remedy < best[worst] - TUNING.virtual_gain_db).any():
        return
    method = "the best method" if is_direct.all() else "the best method without virtual sensing"
    finding = (
        f"the region is poorly observable at {is_unobservable.sum()} of {len(best)} frequencies: at "
        f"{frequencies[worst]:g} Hz the microphones leave {shares.max():.0%} of a diffuse field undetermined, "
        f"and {method} reaches {best[worst]:.1f} dB where the bound is {bound[worst]:.1f} dB; put microphones "
        "nearer to the region and on all sides of it"
    )
    warn(lambda: finding + _virtual_sensing(adviser, is_direct, int(worst), best[worst]), ControlWarning)


def _virtual_sensing(adviser: TonalAdviser, is_direct: Array, frequency: int, best: float) -> str:
    """The advice to use it, if it does better than the `best` level at this index of frequency."""
    labels = list(adviser.controllers)
    levels = final_levels(adviser.results, "noise_reduction")[:, frequency]
    if is_direct.all():
        level = adviser.virtual_sensing_level(Run(labels[0], 0, frequency))
        is_better = level < np.fmin.reduce(levels[:, 0]) - TUNING.virtual_gain_db
        method = 'LearnedKernelControl(virtual_microphones="auto")'
        return f", or try {method}, which reaches {level:.1f} dB there" if is_better else ""
    means = np.where(is_direct, np.inf, np.nan_to_num(levels.mean(axis=1), nan=np.inf))
    if means.min() > best - TUNING.virtual_gain_db:
        return ""
    kind = type(adviser.controllers[labels[means.argmin()]]).__name__
    return f", or use the {kind} of this run, which reaches {means.min():.1f} dB there"
