"""Plots follow the user's rcParams, fit a journal's column, and show what matters."""

import io
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cycler import cycler
from figure_flaws import drawn_texts, flaws
from scenes import JITTER, small_scene

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, loss_budget, multiple_coherence, plot, rank_references
from quietzone.analysis.results.layout import COUNTS, INTACT, WITHOUT
from quietzone.control import MultipointControl, TotalKernelControl

COLUMN = {"figure.figsize": (3.4, 2.4), "font.size": 8, "font.family": "serif"}
OWN_STYLE = COLUMN | {
    "lines.linewidth": 0.7,
    "lines.markersize": 2,
    "legend.fontsize": 6,
    "axes.titlesize": 7,
    "axes.prop_cycle": cycler(color=["#110000", "#002200", "#000033"]),
}
METHODS = {
    "MPC": MultipointControl(),
    "Total, uniform": TotalKernelControl(),
    r"$\broken{$": TotalKernelControl(beta=2),
}
NAMES = {"MPC": r"Multipoint, $\mu_0 = 0.5$"}
SEATS = {
    "driver": (-0.1, -0.1, 0),
    "front passenger": (-0.1, 0.1, 0),
    "rear left": (0.1, -0.1, 0),
    "$rear^$": (0.1, 0.1, 0),
}


def along(results, **labels):
    """As a sweep, whose points are all the same."""
    for name, values in labels.items():
        results = xr.concat([results] * len(values), xr.DataArray(values, dims=name, name=name))
    return results


@pytest.fixture(scope="module")
def tones():
    return evaluate(small_scene(30, JITTER), METHODS, [100, 200, 300], iterations=100, trials=2)


@pytest.fixture(scope="module")
def road():
    zones = qs.Zones({name: qs.Ball(0.04, center=at, grid=(3, 3, 3)) for name, at in SEATS.items()})
    scene = small_scene(region=zones, noise=qs.NoiseSource((-2.8, 0.3, 0), level_db=70))
    return evaluate_broadband(scene, METHODS, signal=qs.BandNoise(60, 300), sample_rate=2000, duration=1, taps=32)


@cache
def of_references(function):
    sensors = qs.MicrophoneArray([(-2.5, y, 0) for y in (0, 0.3, 0.6)], snr_db=20)
    return function(small_scene(references=sensors), sample_rate=2000, duration=2, taps=16)


LOST = [INTACT, *(f"loudspeaker {each}" for each in range(12)), *(f"microphone {each}" for each in range(16))]
DRAWINGS = {
    "bands": lambda _, road, **how: plot.bands(road, **how),
    "by_count": lambda tones, _, **how: plot.by_count(
        along(tones.isel(method=[0]), **dict(zip(COUNTS, (list(range(1, 25)), [4, 8]), strict=True))), **how
    ),
    "by_effort": lambda tones, _, **how: plot.by_effort(tones, **how),
    "by_frequency": lambda tones, _, **how: plot.by_frequency(tones, spread="bars", **how),
    "by_parameter": lambda tones, _, **how: plot.by_parameter(
        along(tones, place=["in the roof", "in the headrests", "in the pillars", "everywhere"]), **how
    ),
    "coherence": lambda *_, **how: plot.coherence(of_references(multiple_coherence)[:, :3], **how),
    "convergence": lambda tones, _, **how: plot.convergence(tones, log=True, **how),
    "field": lambda tones, _, **how: plot.field(tones, method="MPC", frequency=300, **how),
    "field_before_and_after": lambda tones, _, **how: plot.field_before_and_after(tones, frequency=300, **how)[0],
    "layout": lambda _, road, **how: plot.layout(road, **how),
    "layout_3d": lambda _, road, **how: plot.layout_3d(road, **how),
    "loss_budget": lambda tones, _, **how: plot.loss_budget(loss_budget(tones.isel(trial=0, frequency=0)), **how),
    "losses": lambda tones, _, **how: plot.losses(along(tones, **{WITHOUT: LOST}), method="MPC", **how),
    "over_time": lambda _, road, **how: plot.over_time(road, **how),
    "quiet_zone": lambda tones, _, **how: plot.quiet_zone(tones.isel(trial=[0], frequency=[1, 2]), **how),
    "ranking": lambda *_, **how: plot.ranking(of_references(rank_references), **how),
    "spectra": lambda _, road, **how: plot.spectra(road, **how),
}
NAMELESS = "by_count", "coherence", "layout", "layout_3d", "ranking"


def legend_of(ax):
    return ax.get_legend() or ax.figure.legends[0]


def names_in(legend):
    return [text.get_text() for text in legend.texts]


def test_every_plot_is_tried():
    assert sorted(DRAWINGS) == plot.__all__


@pytest.mark.parametrize("name", DRAWINGS)
@pytest.mark.slow
def test_a_plot_takes_the_users_style_and_names_and_fits_a_column(name, tones, road):
    with plt.rc_context(OWN_STYLE):
        settings = dict(plt.rcParams)
        ax = DRAWINGS[name](tones, road, **({} if name in NAMELESS else {"labels": NAMES}))
        assert dict(plt.rcParams) == settings
        assert flaws(ax.figure) == []
        formulas = [text for text in drawn_texts(ax.figure) if r"$\mu_0 = 0.5$" in text.get_text()]
    assert [text.get_parse_math() for text in formulas] == [True] * (name not in NAMELESS)
    assert ax.figure.get_figwidth() == 3.4
    assert ax.figure.get_figheight() == 2.4 or len(ax.figure.axes) > 1
    assert {text.get_fontsize() for text in legend_of(ax).texts} == {6}
    assert all(line.get_linewidth() <= 0.7 for line in ax.lines)
    if name != "layout_3d":
        assert ax.title.get_fontsize() == 7
        assert not any(line.get_visible() for line in ax.get_ygridlines())
    if name not in ("field", "field_before_and_after", "layout", "layout_3d", "losses", "loss_budget", "ranking"):
        line = [each for each in ax.lines if each.get_marker() != "_"][1]  # not the cap of an error bar
        assert (line.get_color(), line.get_linewidth(), line.get_markersize()) == ("#002200", 0.7, 2)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["constrained", None])
@pytest.mark.parametrize("name", [name for name in DRAWINGS if name != "field_before_and_after"])
def test_a_plot_fits_the_column_that_the_user_made(name, layout, tones, road):
    with plt.rc_context(COLUMN):
        ax = plt.figure(layout=layout).add_subplot(projection="3d" if name == "layout_3d" else None)
        assert DRAWINGS[name](tones, road, ax=ax) is ax
        assert flaws(ax.figure) == []
    assert ax.figure.get_size_inches().tolist() == [3.4, 2.4]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"figure.figsize": (3.4, 2.4)}], ids=["default", "large type"])
@pytest.mark.parametrize("name", DRAWINGS)
def test_a_plot_fits_in_the_default_type(name, settings, tones, road):
    with plt.rc_context(settings):
        assert flaws(DRAWINGS[name](tones, road).figure) == []


@pytest.mark.slow
def test_panels_and_maps_fit_the_grid_that_the_user_made(tones, road):
    with plt.rc_context(COLUMN):
        panels = plt.subplots(2, 2, figsize=(3.4, 4), layout="constrained")[1]
        assert flaws(plot.bands(road, ax=panels).figure) == []
        maps = plt.subplots(1, 2, layout="constrained")[1]
        assert flaws(plot.field_before_and_after(tones, methods="MPC", frequency=300, axes=maps)[0].figure) == []


def test_the_check_sees_a_title_that_is_cut_off_and_a_legend_on_a_label():
    ax = plt.subplots(figsize=(3.4, 2.4))[1]
    ax.plot([0, 1], label="a line")
    ax.set(title="word " * 20, ylabel="y")
    ax.legend(loc="center", bbox_to_anchor=(-0.15, 0.5))
    assert {f"{'word ' * 20!r} is cut off", "'y' overlaps legend"} <= set(flaws(ax.figure))


def test_many_long_names_make_a_new_figure_taller():
    methods = {f"Kernel interpolation with setting number {each}": MultipointControl() for each in range(14)}
    with plt.rc_context(COLUMN):
        figure = plot.by_frequency(evaluate(small_scene(), methods, [200, 300], iterations="steady")).figure
        assert flaws(figure) == []
    assert figure.get_figwidth() == 3.4


def test_the_grid_is_faint_by_default_and_else_the_users(tones):
    line = plot.by_frequency(tones).get_xgridlines()[0]
    assert (line.get_visible(), line.get_alpha()) == (True, 0.3)
    with plt.rc_context({"axes.grid": True, "axes.grid.axis": "y", "grid.alpha": 0.9}):
        ax = plot.by_frequency(tones)
    assert not ax.get_xgridlines()[0].get_visible()
    assert ax.get_ygridlines()[0].get_alpha() == 0.9


def test_the_bound_shows_on_a_dark_background(tones):
    with plt.style.context("dark_background"):
        assert plot.by_frequency(tones).lines[-1].get_color() == (1, 1, 1)


def test_a_plain_label_stays_plain_beside_a_formula_and_after_a_second_drawing(tones):
    ax = plot.by_frequency({r"$\bad{$": tones}, labels=NAMES | {"absent": "x"})
    plot.by_frequency(tones.isel(method=[2]), ax=ax)
    ax.set_ylabel(r"$P_\mathrm{red}$")
    ax.figure.canvas.draw()
    first, *_, broken, _ = ax.get_legend().texts
    assert first.get_parse_math() and first.get_text().startswith(r"\$\bad{\$: Multipoint")
    assert not broken.get_parse_math() and broken.get_text() == r"$\broken{$"
    assert ax.yaxis.label.get_parse_math()


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        ({"mpc": "x"}, ValueError, r"name nothing in results; give any of \['MPC'"),
        ({"MPC": r"$\nope$"}, ValueError, "not valid mathtext"),
        ({"MPC": 1}, TypeError, "as text"),
        (["x"], TypeError, "a dict from"),
    ],
)
def test_wrong_display_names_are_refused_before_drawing(tones, labels, error, message):
    with pytest.raises(error, match=message):
        plot.by_frequency(tones, labels=labels)
    assert plt.get_fignums() == []


@pytest.mark.slow
def test_four_zones_make_four_panels_with_one_legend(road):
    first = plot.over_time(road, variable="zone_reduction", labels={"driver": "$Z_1$"})
    panels = first.figure.axes
    assert first is panels[0]
    assert [ax.get_title() for ax in panels] == ["$Z_1$", *list(SEATS)[1:]]
    for ax, zone in zip(panels, SEATS, strict=True):
        drawn = [line.get_ydata() for line in ax.lines]
        np.testing.assert_allclose(drawn, road.zone_reduction.sel(zone=zone).mean("trial"))
        assert ax.get_ylim() == first.get_ylim()
        assert [line.get_color() for line in ax.lines] == [line.get_color() for line in first.lines]
    assert names_in(first.get_legend()) == list(METHODS)
    first.figure.savefig(io.BytesIO(), format="pdf")
    assert first.figure.get_tightbbox().y0 * first.figure.dpi <= first.get_legend().get_window_extent().y0


def test_zones_go_on_the_axes_that_are_given(road):
    axes = plt.subplots(2, 2)[1]
    assert plot.over_time(road, variable="zone_reduction", ax=axes) is axes[0, 0]
    assert [len(ax.lines) for ax in axes.flat] == [3] * 4
    with pytest.raises(ValueError, match="ax has 2 items; give one, or one for each zone, which makes 4"):
        plot.bands(road, ax=axes[0])
    ax = plot.over_time(road, variable="zone_reduction", ax=plt.subplots()[1])
    assert len({(line.get_color(), line.get_marker()) for line in ax.lines}) == 12
    assert names_in(ax.get_legend()) == [*METHODS, *SEATS]


@pytest.mark.parametrize(
    ("chosen", "letter", "label"),
    [
        (["Z", "A", "C"], "A", "A-weighted sound pressure level (dBA re 20 µPa)"),
        ("A", "A", "A-weighted sound pressure level (dBA re 20 µPa)"),
        (["C"], "C", "C-weighted sound pressure level (dBC re 20 µPa)"),
        ("Z", "Z", "Sound pressure level (dB re 20 µPa)"),
    ],
)
def test_an_axis_names_its_weighting(road, chosen, letter, label):
    seat = along(road.sel(zone="driver"), taps=[1, 2])
    ax = plot.by_parameter(seat.sel(weighting=chosen), variable="level_after")
    assert ax.get_ylabel() == label
    np.testing.assert_allclose(ax.lines[0].get_ydata(), seat.level_after.sel(weighting=letter).isel(method=0, trial=0))


@pytest.mark.parametrize(
    ("before", "after", "span"),
    [
        ({100: 70, 125: 70}, {100: 50, 125: 50}, (100, 125)),
        ({100: 70}, {100: 50, 630: 95}, (100, 630)),  # control adds more than there was
        ({100: 70}, {40: 25, 100: 40}, (40, 100)),  # far below the primary noise, but much of what is left
        ({25: 90, 630: 45}, {25: 88, 630: 45}, (25, 630)),  # the hiss is half of the A-weighted level
        ({100: 70}, {100: -190}, (100, 100)),  # nothing is left
    ],
)
def test_bands_and_spectra_span_what_matters_before_or_after(road, before, after, span):
    seat = road.sel(zone="driver").isel(method=[0]).copy(deep=True)
    for name, dim in ("band_level", "band"), ("spectrum", "frequency"):
        for when, levels in ("before", before), ("after", after):
            values = seat[f"{name}_{when}"]
            values[...] = -200
            for frequency, level in levels.items():
                values[{dim: abs(seat[dim].values - frequency).argmin()}] = level
    bands, spectra = plot.bands(seat), plot.spectra(seat)
    assert tuple(bands.lines[0].get_xdata()[[0, -1]]) == span
    low, high = spectra.get_xlim()
    assert span[0] / 1.5 < low < span[0] and span[1] < high < 1.5 * span[1]
    heard = [level for level in (*before.values(), *after.values()) if level > 0]
    for bottom, top in bands.get_ylim(), spectra.get_ylim():
        assert min(heard) - 20 < bottom < min(heard) and max(heard) < top < max(heard) + 10
