"""A Sphinx extension that writes the API reference: one page for each name in a package's `__all__`."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

PACKAGES = {
    "scene": "API: scenes",
    "control": "API: controllers",
    "analysis": "API: analysis",
    "analysis.plot": "API: plots",
    "scenarios.study": "API: scenarios",
}
# What users call on any subclass. The other members of a public base class are listed there alone.
_EVERYDAY = {"transfer", "impulse_responses", "contains", "moved", "rotated", "scoring_points", "replace"}


def public_names() -> Iterator[tuple[str, str, Any]]:
    for package in PACKAGES:
        module = importlib.import_module(f"quietzone.{package}")
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield module.__name__, name, item


def _members(cls: type, public: list[Any]) -> list[str]:
    fields = {each.name for each in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    bases = [base for base in cls.__mro__[1:] if any(base is each for each in public)]
    names = {name for base in cls.__mro__ if base.__module__.startswith("quietzone") for name in vars(base)}
    return sorted(
        name
        for name in names - fields - set(getattr(cls, "_fields", ()))
        if not name.startswith("_")
        and hasattr(inspect.getattr_static(cls, name), "__get__")
        and (name in _EVERYDAY or not any(hasattr(base, name) for base in bases))
    )


def _heading(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n\n"


def write_pages(app: Sphinx) -> None:
    folder, names = Path(app.srcdir) / "api", list(public_names())
    folder.mkdir(exist_ok=True)
    public = [item for _, _, item in names]
    for module, name, item in names:
        body = f".. currentmodule:: {module}\n\n.. auto{'class' if inspect.isclass(item) else 'function'}:: {name}\n"
        for member in _members(item, public) if inspect.isclass(item) else ():
            body += f"\n   .. auto{'method' if callable(getattr(item, member)) else 'property'}:: {member}\n"
        (folder / f"{module}.{name}.rst").write_text(_heading(name) + body, encoding="utf-8")
    for package, title in PACKAGES.items():
        module = f"quietzone.{package}"
        listed = "".join(f"   {name}\n" for owner, name, _ in names if owner == module)
        body = f"``{module}``\n\n.. currentmodule:: {module}\n\n.. autosummary::\n   :nosignatures:\n   :toctree: .\n\n"
        (folder / f"{package}.rst").write_text(_heading(title) + body + listed, encoding="utf-8")


def link_across_packages(app: Sphinx, env: Any, node: Any, text: Any) -> Any:
    """Docstrings name a public object without its package."""
    for module, name, _ in public_names() if node.get("refdomain") == "py" else ():
        if node["reftarget"].partition(".")[0] == name:
            target = f"{module}.{node['reftarget']}"
            return env.domains["py"].resolve_xref(env, node.get("refdoc"), app.builder, "obj", target, node, text)
    return None


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", write_pages, priority=100)
    app.connect("missing-reference", link_across_packages)
    return {"parallel_read_safe": True}
