"""`plantwide.data` and `plantwide.identification` are public, so they keep the names that release 0.1.0 gave them."""

import inspect
from importlib import import_module

import pytest

from tests.support.needs import ROOT

# A function has its parameters, with a * before those that take only a keyword. A class has None.
RELEASED = {
    "plantwide.data": {
        "DataError": None,
        "Dataset": None,
        "ReadSettings": None,
        "Series": None,
        "read_data": "path settings * origin progress",
        "write_csv": "data file elapsed",
    },
    "plantwide.identification": {
        "FitError": None,
        "FitSettings": None,
        "IdentifySettings": None,
        "StepTestSettings": None,
        "fit": "app data settings * validation progress",
        "identify": "data settings * validation app progress",
        "read_mdl": "path dvs * origin",
        "step_test": "app settings * run progress",
    },
}


@pytest.mark.parametrize(("package", "name"), [(package, name) for package in RELEASED for name in RELEASED[package]])
def test_a_released_name_is_still_offered(package, name):
    module, released = import_module(package), RELEASED[package][name]
    assert name in module.__all__
    if released is None:
        assert inspect.isclass(getattr(module, name))
        return
    by_place, _, by_keyword = released.partition("*")
    parameters = inspect.signature(getattr(module, name)).parameters
    positional = [key for key, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert positional[: len(by_place.split())] == by_place.split()
    assert parameters.keys() >= set(by_keyword.split())


@pytest.mark.parametrize("package", RELEASED)
def test_the_manual_names_all_that_a_package_offers(package):
    page = (ROOT / "docs/python.md").read_text()
    names = [package, *import_module(package).__all__]
    assert [name for name in names if f"`{name}`" not in page and f"`{name}(" not in page] == []
