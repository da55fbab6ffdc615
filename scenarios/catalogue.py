"""Finding and loading scenario files."""

import ast
import sys
from pathlib import Path
from types import ModuleType

_FOLDER = Path(__file__).with_name("examples")


def built_in() -> dict[str, Path]:
    return {file.stem.replace("_", "-"): file for file in sorted(_FOLDER.glob("[!_]*.py"))}


def headline(file: Path) -> str:
    """The first line of the docstring, read without running the file."""
    return (ast.get_docstring(ast.parse(file.read_bytes())) or "").partition("\n")[0]


def find(name_or_file: str) -> Path:
    if name_or_file in built_in():
        return built_in()[name_or_file]
    if not Path(name_or_file).is_file():
        raise FileNotFoundError(
            f"{name_or_file} is neither a scenario nor a file; give a .py file or one of {', '.join(built_in())}"
        )
    return Path(name_or_file)


def load_scenario(file: Path) -> ModuleType:
    module = ModuleType("scenario")
    module.__file__ = str(file)
    # `dataclass` looks the module up while the file runs. Afterwards it must be gone, so that
    # Dask sends the file's classes to its workers whole rather than by a name they cannot import.
    sys.modules[module.__name__] = module
    try:
        exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), vars(module))
    finally:
        del sys.modules[module.__name__]
    if not callable(getattr(module, "run", None)):
        raise ValueError(f"{file} has no function run(study); start from a copy: quietzone copy paper mine.py")
    return module
