"""What the sensors and the measured paths are worth before any control, in sentences and as sections of a report."""

from html import escape

import numpy as np
import xarray as xr

from ..plot import references as plots
from .html_parts import figure, table

_NEARLY_ALL_DB = 0.5  # fewer sensors count as enough if they lose no more; set by hand


def coherence_text(coherence: xr.DataArray) -> str:
    return (
        f"The references' coherence allows {coherence['overall_reduction'].item():.1f} dB, or "
        f"{coherence['a_weighted_reduction'].item():.1f} dB(A), at the error microphones."
    )


def ranking_text(ranking: xr.Dataset) -> str:
    ranking = ranking.sortby("sensor_count")
    levels = ranking["reduction"].values
    if levels.min() > -_NEARLY_ALL_DB:
        return f"No reference lets a causal filter gain {_NEARLY_ALL_DB:g} dB at the error microphones."
    enough = 1 + int(np.argmax(levels <= levels.min() + _NEARLY_ALL_DB))
    names = ", ".join(map(str, ranking["reference"].values[:enough]))
    unit = "dB under the weighting" if "weighted" in ranking["reduction"].attrs.get("long_name", "") else "dB"
    text = f"With reference{'s' * (enough > 1)} {names}, a causal filter reaches {levels[enough - 1]:.1f} {unit} there."
    return text if enough == len(levels) else f"{text} The others add no more than {_NEARLY_ALL_DB:g} dB."


def references_section(coherence: xr.DataArray | None, ranking: xr.Dataset | None) -> list[str]:
    parts = []
    if coherence is not None:
        axes = plots.coherence(coherence, variable="reduction")
        parts.append(f"<p>{escape(coherence_text(coherence))}</p>")
        parts += figure(axes, "No feedforward controller gets below these curves.")
    if ranking is not None:
        axes = plots.ranking(ranking)
        parts.append(f"<p>{escape(ranking_text(ranking))}</p>")
        parts += figure(axes, "The best causal filter, judged on data that it was not fitted to.")
    return ["<h2>References</h2>", *parts] if parts else []


def paths_section(quality: xr.Dataset | None) -> list[str]:
    if quality is None:
        return []
    if not {"snr", "distortion"} <= set(quality) or not {"receiver", "source"} <= set(quality.dims):
        raise ValueError("quality is not that of measured paths; give the quality of what from_sweeps returned")
    paths = quality.stack(path=("source", "receiver"))
    labels = [(name, *map(str, paths[name].values)) for name in ("source", "receiver")]
    numbers = [
        (heading, *(f"{level:.0f}" if np.isfinite(level) else "unknown" for level in paths[name].values))
        for name, heading in (("snr", "SNR (dB)"), ("distortion", "distortion (dB)"))
    ]
    findings = [f"<li>{escape(each)}" for each in quality.attrs.get("findings", "").splitlines()]
    return ["<h2>Measured paths</h2>", *(["<ul>", *findings, "</ul>"] if findings else []), table(labels, numbers)]
