"""The best reduction that a given effort allows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.annotations import Frequencies, Numbers
from ...scene.base.checks import Array
from ..results.final_state import Paths, Runs
from ..results.layout import is_broadband
from ..results.levels import decibels
from ..results.parts import final_state, require
from ..results.variables import description

_RANK_TOLERANCE = 1e-14  # of the largest singular value; below it is rounding
_RIDGE_RANGE = 1e-40, 1e20  # of the largest σ²: from no penalty at all to silence
_HALVINGS = 60  # of that range's logarithm, which reaches the precision of a float


class Frontier(NamedTuple):
    """The least energy in the region at each effort, which an effort penalty λ traces.

    Let G = U Σ Vᴴ be the secondary path to the region, D the primary field, and tᵢ the energy of row i of Uᴴ D. The
    driving signals Y that minimise ‖D + G Y‖² + λ ‖Y‖² have

        effort = Σ tᵢ σᵢ² / (σᵢ² + λ)²,    energy = rest + Σ tᵢ λ² / (σᵢ² + λ)².

    The effort falls as λ rises, so bisection finds the λ for a given effort.
    """

    powers: Array  # σ², (mode,)
    targets: Array  # t, (mode,)
    rest: float  # ‖D - U Uᴴ D‖², which no driving signals can remove

    @classmethod
    def of(cls, paths: Paths, shares: Array | None) -> "Frontier":
        gains = 1.0 if shares is None else np.sqrt(shares)[:, None]
        basis, singular_values, _ = np.linalg.svd(gains * paths.secondary, full_matrices=False)
        is_kept = singular_values > _RANK_TOLERANCE * singular_values[0]
        basis = basis[:, is_kept]
        primary = gains * paths.primary
        targets = basis.conj().T @ primary
        rest = float(np.linalg.norm(primary - basis @ targets) ** 2)
        return cls(singular_values[is_kept] ** 2, np.sum(np.abs(targets) ** 2, axis=1), rest)

    def efforts(self, ridges: Array) -> Array:
        return self.powers / (self.powers + ridges[..., None]) ** 2 @ self.targets

    def levels(self, ridges: Array) -> Array:
        left = (ridges[..., None] / (self.powers + ridges[..., None])) ** 2 @ self.targets
        return decibels(self.rest + left, np.array(self.rest + self.targets.sum()))

    def level_at(self, efforts: Array) -> Array:
        largest = self.powers.max(initial=1e-100)  # above 0 even if there is no mode
        low, high = (np.full(efforts.shape, largest * each) for each in _RIDGE_RANGE)
        for _ in range(_HALVINGS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_costly = self.efforts(middle) > efforts
            low = np.where(is_costly, middle, low)
            high = np.where(is_costly, high, middle)
        return np.where(np.isnan(efforts), np.nan, self.levels(high))


def frontiers(runs: Runs) -> Iterator[tuple[tuple[int, ...], Frontier]]:
    """For the place of each run. Methods that end in one scene get the same object."""
    for final, places, frequencies, _ in runs.groups():
        distinct, index = np.unique(frequencies, return_inverse=True)
        paths = final.paths(final.scoring.points, distinct)
        found = [Frontier.of(paths.at(at), final.scoring.shares) for at in range(len(distinct))]
        yield from ((place, found[at]) for place, at in zip(places, index, strict=True))


def bound_at_effort(
    results: xr.Dataset,
    effort: Numbers | float | None = None,
    *,
    frequency: Frequencies | None = None,
    trial: int | None = None,
) -> xr.DataArray:
    """The best noise reduction of any driving signals with at most some effort, ‖y‖².

    Parameters
    ----------
    results
        From `evaluate` or `sweep`.
    effort
        One, or a list. By default the final effort of each run, which is the fair bound for that run.
    frequency, trial
        Only these; by default all.

    Returns
    -------
    xarray.DataArray
        In dB, over (method, frequency, trial), after the dims of a sweep. A list adds a last dim `effort`.
    """
    last = final_state(results)
    if is_broadband(results):
        raise ValueError("results is broadband; the bound at an effort is for the results of evaluate")
    runs = Runs(results, method=None, frequency=frequency, trial=trial)
    coordinates = dict(runs.coordinates)
    if effort is None:
        require(last, "effort")
        chosen = {
            dim: coordinates[dim].values
            for dim, given in (("frequency", frequency), ("trial", trial))
            if given is not None
        }
        own = last["effort"].broadcast_like(last["noise_reduction"]).sel(chosen).transpose(*runs.dims).values
        efforts = np.where(np.isfinite(own), own, np.nan)
    else:
        given = checks.real_array("effort", effort, "give a number, or a list of them")
        if given.ndim > 1 or not (given >= 0).all():
            raise ValueError(f"effort is {checks.brief(effort)}; give a number of at least 0, or a list of them")
        efforts = np.broadcast_to(given, (*runs.shape, *given.shape))
        if given.ndim:
            coordinates["effort"] = xr.Variable("effort", given, description("effort"))
    levels = np.full(efforts.shape, np.nan)
    for place, frontier in frontiers(runs):
        levels[place] = frontier.level_at(np.asarray(efforts[place]))
    dims = (*runs.dims, "effort")[: levels.ndim]
    attributes = {"units": "dB", "long_name": "best regional noise reduction at the effort"}
    bounds = xr.DataArray(levels, coordinates, dims, "bound_at_effort", attributes)
    return bounds.assign_coords(controller=("method", bounds["method"].values)).set_xindex("controller")
