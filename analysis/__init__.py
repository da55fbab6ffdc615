"""Running and reading experiments: evaluate, save, load, summarise and plot."""

from . import plot
from .evaluation import evaluate
from .results import DivergenceWarning, scene_of
from .storage import load, save
from .summaries import summary
from .sweeps import sweep

__all__ = ["DivergenceWarning", "evaluate", "load", "plot", "save", "scene_of", "summary", "sweep"]
