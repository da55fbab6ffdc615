"""Every public name says what it takes and gives, and its examples run."""

import dataclasses
import doctest
import inspect
import pydoc
import re
import sys
import typing

import interface
import pytest

from quietzone.control import Controller
from quietzone.scene import MeasuredAcoustics, ShoeboxRoom

PUBLIC = {name: item for name, item in interface.public_objects() if not inspect.ismodule(item)}


def described(docstring):
    """The names under Parameters and Attributes."""
    sections = re.findall(r"^(?:Parameters|Attributes)\n-+\n(.*?)(?:\n\n|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return {name.lstrip("*") for line in re.findall(r"^\S.*", "\n".join(sections), re.M) for name in line.split(", ")}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_parameters_and_members(name):
    item = PUBLIC[name]
    docstring = inspect.cleandoc(item.__doc__)
    assert not docstring.startswith(f"{item.__name__}("), "dataclass wrote this one"
    if inspect.isclass(item) and issubclass(item, Warning):
        return
    signature = inspect.signature(item)
    assert set(signature.parameters) - described(docstring) == set()
    if inspect.isfunction(item):
        assert described(docstring) == set(signature.parameters)
        assert ("\nReturns\n" in docstring) == (item.__annotations__["return"] is not None)
        return
    fields = {each.name for each in dataclasses.fields(item)} if dataclasses.is_dataclass(item) else set()
    members = [each for each in interface.public_members(item) if each not in fields]
    called = [each for each in members if hasattr(inspect.getattr_static(item, each), "__get__")]
    assert [each for each in called if not inspect.getdoc(getattr(item, each))] == []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name, item in PUBLIC.items() if ">>>" in item.__doc__])
def test_an_example_prints_what_it_shows(name):
    item = PUBLIC[name]
    # A reader has only the name itself, and not all that its module imports.
    example = doctest.DocTestParser().get_doctest(item.__doc__, {item.__name__: item}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example, out=sys.stderr.write)
    assert failed == 0 < attempted


@pytest.mark.parametrize("name", PUBLIC)
def test_help_shows_signatures_without_the_paths_of_types(name):
    lines = pydoc.plain(pydoc.render_doc(PUBLIC[name])).splitlines()
    signatures = [line for line in lines if re.match(r"[ |]*\w+\(.*\)( -> .*)?$", line)]
    assert [line for line in signatures if re.search(r"(:|->) (quietzone|collections|numpy|xarray)\.", line)] == []
    assert max(map(len, signatures), default=0) < 4 * 120  # four lines of a wide terminal


def test_short_signatures_keep_the_types_and_leave_subclasses_their_own():
    @dataclasses.dataclass(frozen=True)
    class Mine(Controller):
        gain: float = 2.0

    assert str(inspect.signature(MeasuredAcoustics)).count(":") == 0
    assert typing.get_type_hints(ShoeboxRoom.__init__)["rt60"] == float | None
    assert "gain" in inspect.signature(Mine).parameters
