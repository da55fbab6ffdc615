"""One self-contained HTML page for some results."""

import json
import warnings
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path

import xarray as xr

from ...scene.base import checks
from ...scene.base.files import FilePath, check_writable, replacing
from ...scene.display.descriptions import described, scene_rows, setting_rows
from ..budget.cost import reason_to_wait
from ..budget.losses import loss_budget
from ..budget.wording import conclusions, table_columns
from ..plot.budget import MOST_METHODS
from ..plot.budget import loss_budget as plot_budget
from ..plot.figures import standard_figures
from ..results.layout import is_broadband, swept_parameters
from ..results.parts import restore_dimensions
from ..results.provenance import provenances_of
from .findings import answer, cautions
from .html_parts import figure, table
from .rig_sections import paths_section, references_section
from .tables import MAIN_HEADINGS, caption, formatted_rows, recording_of

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>quietzone report</title>
<style>
body { font: 16px/1.45 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2, h3, p, li, figcaption, .settings td { overflow-wrap: anywhere }
table { border-collapse: collapse }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: top }
.wide { overflow-x: auto; margin: 1rem 0 }
.wide th { vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums }
.answer { font-size: 1.2rem; padding: .6rem 1rem; border-left: 4px solid #0072B2; background: #eef6fb }
.cautions { padding: .6rem 1rem .6rem 2rem; border-left: 4px solid #D55E00; background: #fdf3ec }
.note, figcaption { color: #555 }
.settings th { width: 25%; overflow-wrap: break-word }
img { max-width: 100% }
figure { margin: 2rem 0 }
@media (max-width: 36rem) {
  .wide { font-size: .72rem }
  th, td { padding: .25rem .2rem }
  .settings th, .settings td { display: block; width: auto }
  .settings th { border: 0; padding-bottom: 0 }
}
</style>
<h1>quietzone report</h1>"""

_MOST_COLUMNS = 4
_TERMS = "Negative decibels are quieter, and effort is the summed power of the loudspeakers' driving signals."
# A broadband run's bound is another, which its caption states.
_TONAL_BOUND = "For tones, the bound is the best that any driving signals of these loudspeakers could do."


def write_report(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    path: FilePath,
    *,
    budget: bool | xr.DataArray | None = None,
    coherence: xr.DataArray | None = None,
    ranking: xr.Dataset | None = None,
    quality: xr.Dataset | None = None,
) -> None:
    """Write one self-contained page: the answer, any warnings, the summary, the loss budget, figures and settings.

    Parameters
    ----------
    results
        A Dataset, or a dict of named ones.
    path
        A name that ends in .html.
    budget
        Whether to take the `loss_budget`, or the one that has been taken of these results. By default it is taken if
        that needs only seconds, and none of your own classes. If it is not or cannot be had, the page says why.
    coherence, ranking, quality
        What `multiple_coherence` and `rank_references` returned, and the `quality` of paths from sweeps, to show too.
    """
    checks.instance("quality", quality, xr.Dataset | None, "the quality of what from_sweeps returned")
    checks.instance("budget", budget, bool | xr.DataArray | None, "True, False, or what loss_budget returned")
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"the report's path is {path}; give a name that ends in .html")
    named = {"results": results} if isinstance(results, xr.Dataset) else results
    checks.instance("results", named, Mapping, "a Dataset, or a dict of named ones")
    check_writable(path)
    if not named:
        raise ValueError("results is empty; give a Dataset, or a dict of named ones")
    if isinstance(budget, xr.DataArray) and len(named) > 1:
        raise ValueError("budget is that of one result, but there are several; give budget=True")
    titles = {name: escape(str(name)) if len(named) > 1 else "" for name in named}
    parts = [_HEAD]
    for name, result in named.items():
        if titles[name]:
            parts.append(f"<h2>{titles[name]}</h2>")
        parts += _findings(result)
    terms = _TERMS if all(map(is_broadband, named.values())) else f"{_TERMS} {_TONAL_BOUND}"
    parts.append(f'<p class="note">{terms}</p>')
    if budget is not False:
        parts.append("<h2>Loss budget</h2>")
        for name, result in named.items():
            if titles[name]:
                parts.append(f"<h3>{titles[name]}</h3>")
            parts += _budget_section(result, budget)
    parts += references_section(coherence, ranking)
    parts.append("<h2>Figures</h2>")
    for _, text, axes in standard_figures(named):
        parts += figure(axes, text)
    parts += paths_section(quality)
    parts.append("<h2>Settings</h2>")
    for name, result in named.items():
        rows = (f"<tr><th>{escape(key)}<td>{escape(text)}" for key, text in _settings(result))
        if titles[name]:
            parts.append(f"<h3>{titles[name]}</h3>")
        parts += ['<table class="settings">', *rows, "</table>"]
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*parts, "</html>\n"]), encoding="utf-8")


def _budget_section(results: xr.Dataset, given: bool | xr.DataArray | None) -> list[str]:
    budget = given if isinstance(given, xr.DataArray) else _budget_or_reason(results, is_asked=bool(given))
    if isinstance(budget, str):
        return [f'<p class="note">The loss budget is left out: {escape(budget)}.</p>']
    headings, *columns = map(tuple, table_columns(budget))
    parts = [f"<p>{escape(each)}</p>" for each in conclusions(budget)]
    for at in range(0, len(columns), _MOST_COLUMNS):
        parts.append(table([headings], columns[at : at + _MOST_COLUMNS]))
    if len(columns) <= MOST_METHODS:
        parts += figure(plot_budget(budget), "What each cause costs, on top of those above it.")
    return parts


def _budget_or_reason(results: xr.Dataset, *, is_asked: bool) -> xr.DataArray | str:
    try:
        # What the scene warns of was said when it ran.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            if not is_asked and (reason := reason_to_wait(results)):
                return f"{reason}; ask for it with write_report(..., budget=True)"
            return loss_budget(results)
    except (ValueError, TypeError, OSError, ImportError) as error:
        return str(error)


def _findings(results: xr.Dataset) -> list[str]:
    parts = [f'<p class="answer">{escape(answer(results))}</p>']
    if items := "".join(f"<li>{escape(each)}" for each in cautions(results)):
        parts.append(f'<ul class="cautions" aria-label="Warnings">{items}</ul>')
    return [*parts, f'<p class="note">{escape(caption(results))}.</p>', *_tables(results)]


def _tables(results: xr.Dataset) -> Iterator[str]:
    """The summary, a few columns at a time, so that it fits the page."""
    columns = list(zip(*formatted_rows(results), strict=True))
    start = [column[0] for column in columns].index("method") + 1
    labels = columns[:start]
    numbers = [column for column in columns[start:] if column[0] != "diverged" or set(column[1:]) != {"0"}]
    yield table(labels, [column for column in numbers if column[0] in MAIN_HEADINGS])
    rest = [column for column in numbers if column[0] not in MAIN_HEADINGS]
    for at in range(0, len(rest), _MOST_COLUMNS):
        yield table(labels, rest[at : at + _MOST_COLUMNS])


def _settings(results: xr.Dataset) -> Iterator[tuple[str, str]]:
    """From the stored JSON, so that neither the user's classes nor their data are needed."""
    yield "Version", "quietzone " + str(results.attrs.get("quietzone_version", "unknown"))
    results = restore_dimensions(results)
    swept = swept_parameters(results)
    for name in swept:
        yield f"Sweep of {name}", f"{described(results[name].values.tolist())}. Below are the settings of the first"
    provenances = list(provenances_of(results.isel(dict.fromkeys(swept, 0))).values()) or [None]
    for number, provenance in enumerate(provenances, 1):
        if len(provenances) > 1:
            yield f"Part {number} of {len(provenances)}", ""
        if provenance is None:
            yield "Settings", "missing"
            continue
        scene, controllers, run = map(json.loads, provenance)
        yield from scene_rows(scene)
        yield from ((label, described(each)) for label, each in controllers.items())
        if recording_of(scene) is not None:
            run["settings"].pop("signal", None)  # the default, which a recording does not play
        yield from setting_rows(run["settings"])
