"""Scenes in notebooks."""

import html.parser
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient
from scenes import Misled, small_scene

from quietzone import scene as qs
from quietzone.scenarios.examples import bedroom, car, headrest, koyama2021

DOCS = Path(__file__).parents[1] / "docs"
LABEL = r"<script>alert(1)</script> $\frac{$ & _x"


def parsed(scene):
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.append(tag), texts.append
    parser.feed(scene._repr_html_())
    return tags, "".join(texts)


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(str(DOCS / "site/notebook.py"))["tutorial_notebook"]()
    assert nbformat.read(DOCS / "tutorial.ipynb", 4).cells == made.cells, "run docs/site/notebook.py"


@pytest.mark.slow
def test_the_notebook_shows_each_picture_of_the_tutorial_and_a_scene_once(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(DOCS / "tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("scene"))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    *steps, scene = (cell.outputs for cell in notebook.cells if cell.cell_type == "code")
    assert len(scene) == 1 and "<img" in scene[0].data["text/html"]
    pictures = [each for outputs in steps for each in outputs if "image/png" in each.get("data", {})]
    assert len(pictures) == (DOCS / "tutorial.md").read_text(encoding="utf-8").count(".png)") == 7


def test_labels_stay_text_and_no_figure_stays_open():
    tags, text = parsed(small_scene(region=qs.Zones({LABEL: qs.Ball(0.1)})))
    assert LABEL in text and "script" not in tags and "img" in tags
    assert plt.get_fignums() == []


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        (car.scene, "size 2.6 × 1.5 × 1.2 m"),
        (bedroom.scene, "gain 0.5 dB, phase 2°"),
        (headrest.moving, "iteration 6000"),
        (koyama2021.scene, "Rectangle"),
        (small_scene(perturbation=Misled()), "perturbation Misled"),
    ],
    ids=["car", "bedroom", "headrest", "flat", "own class"],
)
def test_settings_are_in_words(scene, words):
    text = parsed(scene)[1]
    assert words in text and "=" not in text


def test_microphones_among_the_references_are_called_so():
    pair = qs.MicrophoneArray([(-2, 0.3, 0.2), (-2, 0.6, 0.2)], snr_db=30)
    single = qs.MicrophoneArray([(-2, 0.9, 0.2)], snr_db=20)
    text = parsed(small_scene().replace(references=[pair, single]))[1]
    assert "2 microphones, with SNR 30 dB; 1 microphone, with SNR 20 dB" in text
    assert "Reference microphones2, with SNR 30 dB" in parsed(small_scene().replace(reference_microphones=pair))[1]


def test_paths_without_positions_get_a_table_alone():
    paths = qs.MeasuredAcoustics.from_transfer(np.ones((2, 2, 1)), 2, 2, [100])
    tags, text = parsed(paths.scene_by_channel(loudspeakers=[0], noise=1, microphones=[0], scored=[1]))
    assert "table" in tags and "img" not in tags and "9,999,999" not in text
