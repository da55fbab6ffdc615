"""COMSOL's exports of complex pressure."""

from itertools import product

import numpy as np
import pytest

from quietzone import scene as qs
from quietzone.analysis import evaluate, load, rerun, save
from quietzone.control import MultipointControl
from quietzone.scene import MeasuredAcoustics, SceneWarning

SOURCES = np.array([(1.0, 0.2, 0.1), (-2.5, 0.4, 0.1)])
POINTS = np.array([(0.0, 0.0, 0.5), (0.125, -0.25, 0.1), (-0.2, 0.15, 0.05)])
FREQUENCIES = [100, 110, 250]
TRUE = qs.FreeField().transfer(SOURCES, POINTS, FREQUENCIES).values  # (frequency, point, source)
STYLES = ["text", "one space", "csv", "quoted", "tabs", "spreadsheet"]


def cell(value):
    value = complex(value)
    return (f"{value.real:.12G}" + (f"{value.imag:+.12G}i" if value.imag else "")).replace("NAN", "NaN")


def written(path, names, rows, style="text", **properties):
    """`style` "spreadsheet" is a CSV file that was opened and saved where commas mark decimals."""
    rows = [[cell(value) for value in row] for row in rows]
    separator = {"text": " ", "one space": " ", "tabs": "\t", "spreadsheet": ";"}.get(style, ",")
    if style == "text":
        names, *rows = [[each.ljust(24) for each in row] for row in (names, *rows)]
    elif style == "quoted":
        names = [f'"{name}"' if "," in name else name for name in names]
    elif style == "spreadsheet":
        names = [name.replace(",", ";") for name in names]
        rows = [[each.replace(".", ",") for each in row] for row in rows]
    colon = ":   " if separator == " " else separator
    stated = {"Model": "cabin.mph", "Version": "COMSOL 6.2.0.290"} | properties
    head = [f"% {key.replace('_', ' ')}{colon}{value}" for key, value in stated.items()]
    path.write_text("\n".join([*head, "% " + separator.join(names), *map(separator.join, rows), ""]), "utf-8")
    return path


def data_export(path, expressions=None, style="text", sources=(0, 1), unit=("m", 1), points=POINTS, true=TRUE):
    names, columns = ["x", "y", "z"], [*(points * unit[1]).T]
    for source, (line, frequency) in product(sources, enumerate(FREQUENCIES)):
        for name, function in (expressions or {"acpr.p_t (Pa)": np.asarray}).items():
            names.append(f"{name} @ freq={frequency}" + (f", src={source + 1}" if len(sources) > 1 else ""))
            columns.append(function(true[line, :, source]))
    return written(path, names, zip(*columns, strict=True), style, Dimension=3, Nodes=len(points), Length_unit=unit[0])


def table(path, style="text", label="Point: ({:g}, {:g}, {:g})", scale=1):
    places = [label.format(*(scale * point), number=number + 1) for number, point in enumerate(POINTS)]
    names = ["src", "freq (kHz)", *(f"Total acoustic pressure (Pa), {place}" for place in places)]
    names += [f"Total acoustic pressure, RMS (Pa), {place}" for place in places]
    rows = [
        [source + 1, frequency / 1000, *TRUE[line, :, source], *abs(TRUE[line, :, source])]
        for source, (line, frequency) in product(range(2), enumerate(FREQUENCIES))
    ]
    return written(path, names, rows, style, Table="Table 1 - Point Evaluation 1")


def check(measured):
    np.testing.assert_allclose(measured.receivers, POINTS, atol=1e-12)
    np.testing.assert_array_equal(measured.frequencies, FREQUENCIES)
    np.testing.assert_allclose(measured.transfer(SOURCES, POINTS, FREQUENCIES), TRUE, rtol=1e-9)


def level(pressure):
    return 20 * np.log10(abs(pressure) / 2e-5)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("write", [data_export, table])
def test_a_sweep_over_the_source_is_read(write, style, tmp_path):
    check(MeasuredAcoustics.from_comsol(write(tmp_path / "a.txt", style=style), sources=SOURCES))


@pytest.mark.parametrize("style", ["text", "one space", "csv"])
@pytest.mark.parametrize(
    "expressions",
    [
        {"imag(acpr.p_t) (Pa)": np.imag, "real(acpr.p_t) (Pa)": np.real},
        {"Real part of pressure (Pa)": np.real, "Imaginary part of pressure (Pa)": np.imag},
        {"abs(p) (Pa)": abs, "arg(p) (rad)": np.angle},
        {"abs(p) (Pa)": abs, "arg(p)*180/pi (rad)": lambda p: np.angle(p, deg=True)},
        {"abs(p) (Pa)": abs, "180/pi*arg(p) (rad)": lambda p: np.angle(p, deg=True)},
        {"acpr.Lp_t (dB)": level, "acpr.p_s (Pa)": np.conj, "acpr.p_t (kPa)": lambda p: p / 1000},
        {"总声压 (Pa)": np.asarray, "总声压，均方根 (Pa)": abs, "acpr.vx (m/s)": np.conj},
    ],
)
def test_the_complex_pressure_is_found_among_the_columns(expressions, style, tmp_path):
    check(MeasuredAcoustics.from_comsol(data_export(tmp_path / "a.txt", expressions, style), sources=SOURCES))


def test_one_file_for_each_source_with_its_own_unit_and_order(tmp_path):
    first = data_export(tmp_path / "a.txt", sources=[0], unit=("mm", 1000))
    second = data_export(tmp_path / "b.csv", None, "csv", [1], ("in", 1 / 0.0254), POINTS[::-1], TRUE[:, ::-1])
    check(MeasuredAcoustics.from_comsol([first, second], sources=SOURCES))


@pytest.mark.parametrize("label", ["Point: {number}", "Point Probe {number}"])
def test_numbered_points_need_positions_or_go_by_channel(label, tmp_path):
    path = table(tmp_path / "a.txt", label=label)
    with pytest.raises(ValueError, match="of its 3 points; give their positions as receivers="):
        MeasuredAcoustics.from_comsol(path, sources=SOURCES)
    check(MeasuredAcoustics.from_comsol(path, sources=SOURCES, receivers=POINTS))
    by_channel = MeasuredAcoustics.from_comsol(path, sources=2)
    np.testing.assert_allclose(by_channel.transfer(by_channel.sources, by_channel.receivers, FREQUENCIES), TRUE)


def test_a_table_in_millimetres_needs_its_unit(tmp_path):
    path = table(tmp_path / "a.txt", scale=1000)
    with pytest.raises(ValueError, match='give unit="mm"'):
        MeasuredAcoustics.from_comsol(path, sources=SOURCES)
    check(MeasuredAcoustics.from_comsol(path, sources=SOURCES, unit="mm"))


def test_a_row_for_each_point_and_frequency(tmp_path):
    cases = product(range(2), enumerate(FREQUENCIES), range(3))
    rows = [[*POINTS[at], frequency, source, TRUE[line, at, source]] for source, (line, frequency), at in cases]
    path = written(tmp_path / "a.txt", ["x (m)", "y (m)", "z (m)", "freq (Hz)", "src", "p (Pa)"], rows)
    check(MeasuredAcoustics.from_comsol(path, sources=SOURCES))


def test_a_single_solution_needs_its_frequency(tmp_path):
    path = written(tmp_path / "a.txt", ["X", "Y", "Z", "acpr.p_t (Pa)"], np.column_stack([POINTS, TRUE[0, :, 0]]))
    with pytest.raises(ValueError, match="states no frequency"):
        MeasuredAcoustics.from_comsol(path, sources=SOURCES[:1])
    measured = MeasuredAcoustics.from_comsol(path, sources=SOURCES[:1], frequencies=[100])
    np.testing.assert_allclose(measured.transfer(SOURCES[:1], POINTS, 100), TRUE[:1, :, :1])


def test_points_outside_the_air_and_repeated_nodes_are_left_out(tmp_path):
    true = np.concatenate([TRUE, TRUE[:, :1], np.full((3, 1, 2), np.nan)], axis=1)
    path = data_export(tmp_path / "a.txt", points=np.vstack([POINTS, POINTS[0], (9, 9, 9)]), true=true)
    with pytest.warns(SceneWarning, match="1 of the 4 points .* are left out"):
        check(MeasuredAcoustics.from_comsol(path, sources=SOURCES))


@pytest.mark.parametrize(
    ("expressions", "message"),
    [
        ({"acpr.Lp_t (dB)": level}, r"acpr.Lp_t \(dB\), and a sound pressure level"),
        ({"abs(acpr.p_t) (Pa)": abs}, r"abs\(acpr.p_t\) \(Pa\), which is a magnitude"),
        ({"acpr.absp_t (Pa)": abs}, r"acpr.absp_t \(Pa\), which is a magnitude"),
        ({"real(acpr.p_t) (Pa)": np.real}, "not both the real and the imaginary part"),
        ({"abs(p) (Pa)": abs, "arg(p)/pi (rad)": np.angle}, r"not both abs\(\) and a plain arg\(\)"),
        ({"acpr.vx (m/s)": np.asarray}, "no pressure in Pa"),
        ({"acpr.p_t (Pa)": np.asarray, "acpr2.p_t (Pa)": np.conj}, "several pressures.*'acpr.p_t', 'acpr2.p_t'"),
    ],
)
def test_what_is_not_one_complex_pressure_is_refused_by_name(expressions, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        MeasuredAcoustics.from_comsol(data_export(tmp_path / "a.txt", expressions), sources=SOURCES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: text.rindex("\n", 0, -1) + 1], "announces 3 nodes, but 2 follow"),
        (lambda text: text[:-50], "line 9: it has 8 cells"),
        (lambda text: text.replace("freq=", "t="), "time-dependent"),
        (lambda text: text.replace("freq=", "lambda="), "eigenfrequency study"),
        (lambda text: text.replace("src=2", "src=1"), "two values for one point"),
        (lambda text: text.replace("freq=250, src=2", "freq=260, src=2"), "source 0 .* missing or NaN at 260 Hz"),
        (lambda text: text.replace(cell(TRUE[0, 1, 0]), "1.2∠30°"), "line 8: '1.2∠30°' is no number"),
        (lambda text: text.replace("% x,", "% Coordinates\n% x,"), "export in the spreadsheet format"),
        (lambda text: text[text.index("\n0,0") :], "no line names its columns"),
    ],
)
def test_a_broken_export_is_refused(change, message, tmp_path):
    path = data_export(tmp_path / "a.csv", style="csv")
    path.write_text(change(path.read_text()), "utf-8")
    with pytest.raises(ValueError, match=message):
        MeasuredAcoustics.from_comsol(path, sources=SOURCES)


def test_another_count_of_sources_is_refused_with_the_cases(tmp_path):
    with pytest.raises(ValueError, match=r"2 sources \(src=1; src=2\), but sources has 1"):
        MeasuredAcoustics.from_comsol(data_export(tmp_path / "a.txt"), sources=SOURCES[:1])


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
def test_a_result_is_saved_and_rerun_from_moved_files(tmp_path):
    (tmp_path / "old").mkdir()
    expressions = {"acpr.p_t (Pa)": np.conj, "acpr2.p_t (Pa)": np.asarray}
    paths = [data_export(tmp_path / "old" / f"{source}.txt", expressions, sources=[source]) for source in (0, 1)]
    measured = MeasuredAcoustics.from_comsol(paths, sources=SOURCES, expression="acpr2.p_t", frequencies=FREQUENCIES)
    check(measured)
    scene = measured.scene_by_channel(loudspeakers=[0], noise=1, microphones=[0], scored=[1, 2])
    results = evaluate(scene, {"MPC": MultipointControl()}, [110], iterations=20)
    save(results, tmp_path / "a.nc")
    (tmp_path / "old").rename(tmp_path / "new")
    again = rerun(load(tmp_path / "a.nc"), data=tmp_path / "new")
    np.testing.assert_allclose(again.noise_reduction, results.noise_reduction)
