"""Running and reading experiments: evaluate, save, load, summarise and plot."""

from . import plot
from .broadband import evaluate_broadband
from .evaluation import evaluate
from .listening import export_filters, write_audio
from .reports import write_report
from .reruns import rerun
from .results import DivergenceWarning, scene_of
from .storage import load, save
from .summaries import summary
from .sweeps import sweep

__all__ = [
    "DivergenceWarning",
    "evaluate",
    "evaluate_broadband",
    "export_filters",
    "load",
    "plot",
    "rerun",
    "save",
    "scene_of",
    "summary",
    "sweep",
    "write_audio",
    "write_report",
]
