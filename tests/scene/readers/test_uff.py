"""Universal Files, written here by the format's field widths."""

import re
import sys
from itertools import product

import numpy as np
import pytest

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, load, rerun, save
from quietzone.control import MultipointControl
from quietzone.scene import MeasuredAcoustics

pytest.importorskip("pyuff")

SOURCES = np.array([(1.0, 0.2, 0.1), (-2.5, 0.4, 0.1)])
RECEIVERS = np.array([(0.0, 0.0, 0.5), (0.125, -0.25, 0.1), (-0.2, 0.15, 0.05)])
NODES = dict(zip([101, 102, 1, 2, 10], [*SOURCES, *RECEIVERS], strict=True))
FREQUENCIES = np.arange(50.0, 551, 10)
TRUE = qs.FreeField().transfer(SOURCES, RECEIVERS, FREQUENCIES).values
PAIRS = list(product(enumerate([1, 2, 10]), enumerate([101, 102])))


def dataset(number, *lines):
    return "\n".join(["    -1", f"{number:6}", *lines, "    -1", ""]).encode()


def function(
    values, response, reference, kind=4, start=50, step=10, directions=(0, 0), binary="", label="Pa", over=(0, "V")
):
    """`binary` is a type such as "<f4". The ordinate is a pressure, `over` a data type with its unit."""
    is_complex = np.iscomplexobj(values)
    flat = np.column_stack([values.real, values.imag]).ravel() if is_complex else values
    ordinate = {(False, False): 2, (False, True): 4, (True, False): 5, (True, True): 6}[is_complex, "8" in binary]
    head = [
        *["NONE"] * 5,
        f"{kind:5}{0:10}{0:5}{0:10} {'NONE':10}{response:10}{directions[0]:4} "
        f"{'NONE':10}{reference:10}{directions[1]:4}",
        f"{ordinate:10}{len(values):10}{1:10}{start:13.5E}{step:13.5E}{0:13.5E}",
        *(f"{data:10}{0:5}{0:5}{0:5} {'NONE':20} {unit:20}" for data, unit in [(0, ""), (15, label), over, (0, "")]),
    ]
    if not binary:
        return dataset(58, *head, *("".join(f"{x:13.5E}" for x in flat[at : at + 6]) for at in range(0, len(flat), 6)))
    body = flat.astype(binary).tobytes()
    first = f"    58b{1 if binary[0] == '<' else 2:6}{2:6}{11:12}{len(body):12}{0:6}{0:6}{0:12}{0:12}"
    return "\r\n".join(["    -1", first, *head, ""]).encode() + body + b"\r\n    -1\r\n"


def frfs(scale=1, **options):
    return [function(scale * TRUE[:, r, s], node, reference, **options) for (r, node), (s, reference) in PAIRS]


def geometry(number=15, scale=1, nodes=NODES, system=0):
    between, form = ("", "13.5E") if number == 15 else ("\n", "25.16E")
    lines = [
        f"{node:10}{system:10}{0:10}{8:10}{between}" + "".join(format(scale * x, form) for x in position)
        for node, position in nodes.items()
    ]
    return dataset(number, *(line if number == 15 else line.replace("E", "D") for line in lines))


def written(path, *datasets):
    path.write_bytes(b"".join(datasets))
    return path


def transfer(measured, frequencies=FREQUENCIES):
    return measured.transfer(measured.sources, measured.receivers, frequencies)


@pytest.mark.parametrize("binary", ["", "<f4", ">f8"])
def test_frfs_are_read_beside_other_functions(binary, tmp_path):
    others = [function(np.ones(51), 1, 101, kind) for kind in (1, 2, 6)]
    path = written(tmp_path / "a.unv", geometry(), *others, *frfs(binary=binary)[::-1], dataset(82, "unread"))
    measured = MeasuredAcoustics.from_uff(path)
    np.testing.assert_allclose(measured.transfer(SOURCES, RECEIVERS, FREQUENCIES), TRUE, rtol=2e-5)
    np.testing.assert_allclose(measured.receivers, RECEIVERS)


@pytest.mark.parametrize("number", [15, 2411])
def test_millimetres_and_millinewtons_become_si(number, tmp_path):
    units = dataset(164, f"{5:10}{'mm (milli newton)':20}{2:10}", f"{1e3:25.17E}{1e3:25.17E}{1:25.17E}", f"{0:25.17E}")
    # A pascal is 1e-3 mN/mm².
    paths = written(tmp_path / "a.unv", units, *frfs(1e-3)), written(tmp_path / "b.unv", units, geometry(number, 1000))
    found = MeasuredAcoustics.from_uff(paths).transfer(SOURCES, RECEIVERS, FREQUENCIES)
    np.testing.assert_allclose(found, TRUE, rtol=2e-5)


def test_a_pressure_over_a_force_has_both_units_converted(tmp_path):
    inches, pounds = 1 / 0.0254, 1 / 4.4482216  # in a metre, and in a newton
    units = dataset(164, f"{7:10}{'inch (pound f)':20}{2:10}", f"{inches:25.17E}{pounds:25.17E}{1:25.17E}", f"{0:25E}")
    # 1 psi/lbf is 1/in², and 1 Pa/N is 1/m².
    path = written(tmp_path / "a.unv", units, *frfs(0.0254**2, label="psi", over=(13, "lbf")))
    np.testing.assert_allclose(transfer(MeasuredAcoustics.from_uff(path)), TRUE, rtol=2e-5)


def test_without_geometry_the_nodes_are_channels_in_the_order_asked_for(tmp_path):
    path = written(tmp_path / "a.unv", *frfs())
    measured = MeasuredAcoustics.from_uff(path, source_nodes=[102, 101], receiver_nodes=[10, 1], band=(100, 200))
    assert not measured.has_positions
    np.testing.assert_allclose(transfer(measured, measured.frequencies), TRUE[5:16, [2, 0], ::-1], rtol=2e-5)
    placed = MeasuredAcoustics.from_uff(path, sources=SOURCES, receivers=RECEIVERS)
    np.testing.assert_allclose(placed.transfer(SOURCES, RECEIVERS, FREQUENCIES), TRUE, rtol=2e-5)


def test_directions_are_channels_and_negative_ones_turn_the_sign(tmp_path):
    path = written(tmp_path / "a.unv", geometry(), *frfs(-1, directions=(0, -3)), *frfs(2, directions=(0, 1)))
    with pytest.raises(ValueError, match=r"sources 101\+X and 101\+Z at one position"):
        MeasuredAcoustics.from_uff(path)
    measured = MeasuredAcoustics.from_uff(path, source_nodes=["101+Z", "102z"])
    np.testing.assert_allclose(transfer(measured), TRUE, rtol=2e-5)
    assert len(MeasuredAcoustics.from_uff(path, sources=4).sources) == 4


def test_a_missing_pair_is_refused_only_where_it_is_needed(tmp_path):
    measured = MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", geometry(), *frfs()[:-1]))
    np.testing.assert_allclose(measured.transfer(SOURCES, RECEIVERS[:2], FREQUENCIES), TRUE[:, :2], rtol=2e-5)
    with pytest.raises(ValueError, match="no response was measured"):
        transfer(measured)
    with pytest.raises(ValueError, match="from source 1 to receiver 2, counted from 0"):
        transfer(MeasuredAcoustics.from_uff(written(tmp_path / "b.unv", *frfs()[:-1])))


def test_time_responses_keep_their_rate_and_their_starts(tmp_path):
    pulse = np.zeros(100)
    pulse[20] = 1
    starts = {1: 0, 2: 5, 10: -10}
    functions = [function(pulse, node, 101, 1, start / 48_000, 1 / 48_000) for node, start in starts.items()]
    measured = MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", *functions))
    assert measured.sample_rate == 48_000
    expected = np.exp(-2j * np.pi * 1000 * np.array([20, 25, 10]) / 48_000)
    np.testing.assert_allclose(transfer(measured, 1000).squeeze(), expected)


def test_a_pre_trigger_keeps_its_fraction_of_a_sample(tmp_path):
    pulse = function(np.eye(100)[40], 1, 101, 1, -10.25 / 8000, 1 / 8000)
    measured = MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", pulse))
    assert transfer(measured, 1000).item() == pytest.approx(np.exp(-2j * np.pi * 1000 * 29.75 / 8000), abs=1e-3)


SEAT = ["".join(f"{x:13.5E}" for x in line) for line in [(2, 0, 0, 3, 0, 0), (2, 0, 1)]]
LOCAL = dataset(18, f"{1:10}{0:10}{0:10}{8:10}{1:10}", "Seat", *SEAT)


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ([function(np.ones(9), 1, 1, kind) for kind in (6, 2)], {}, "only auto spectra and coherences"),
        (frfs(), {"function": "time"}, "no time responses in dataset 58, only FRFs"),
        (frfs() + frfs()[:1], {}, "2 functions from reference node 101 to response node 1"),
        ([*frfs(), function(TRUE[:9, 0, 0], 11, 101)], {}, "to node 11 has 9 frequencies"),
        ([function(abs(TRUE[:, 0, 0]), 1, 101)], {}, "is a magnitude or a level"),
        ([function(np.ones(9), node, 3, 1, 0, node / 1000) for node in (1, 2)], {}, "sampled at 500 Hz"),
        ([function(np.sin(np.arange(600)), 1, 0, 1, 0, 0.001)], {}, "recordings and no impulse responses"),
        (frfs(), {"source_nodes": [103]}, "contains 103.*choose from 101, 102"),
        (frfs(), {"receivers": 2}, "receivers has 2.*the nodes 1, 2, 10"),
        ([geometry(nodes={1: (0, 0, 0)}), *frfs()], {}, "no position of node 101"),
        ([LOCAL, geometry(system=1), *frfs()], {}, "local coordinate system"),
        ([b"".join(frfs())[:-300]], {}, "cut off"),
        ([*frfs(), b"    -1\n"], {}, "cut off"),
        ([b"x,y,z\n1,2,3\n"], {}, "not a Universal File"),
    ],
)
def test_refusals(datasets, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", *datasets), **options)


def test_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyuff", None)
    with pytest.raises(ImportError, match="'uff' extra"):
        MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", *frfs()))


@pytest.mark.filterwarnings("ignore:control makes the region louder")
def test_a_broadband_result_is_saved_and_rerun(tmp_path):
    path = written(tmp_path / "a.unv", geometry(), *frfs())
    measured = MeasuredAcoustics.from_uff(path, source_nodes=[101, "102"], band=(60, 500), latency=0.001)
    scene = measured.scene_by_channel(loudspeakers=[0], noise=1, microphones=[0, 1], scored=[2])
    results = evaluate_broadband(
        scene, {"MPC": MultipointControl()}, signal=qs.BandNoise(100, 200), duration=1, taps=16
    )
    save(results, tmp_path / "a.nc")
    np.testing.assert_allclose(rerun(load(tmp_path / "a.nc")).noise_reduction, results.noise_reduction)


@pytest.mark.parametrize("binary", ["", "<f4"])
@pytest.mark.parametrize("blanks", [1, 74])
def test_blanks_after_a_delimiter_do_not_matter(binary, blanks, tmp_path):
    padded = (re.sub(rb"    -1(?=\r?\n)", b"    -1" + b" " * blanks, each) for each in frfs(binary=binary))
    measured = MeasuredAcoustics.from_uff(written(tmp_path / "a.unv", *padded))
    np.testing.assert_allclose(transfer(measured), TRUE, rtol=2e-5)
