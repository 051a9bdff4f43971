"""The process that checks files."""

import pytest

from plantwide_services.registry.checker import Checker
from plantwide_services.runtime.errors import Invalid
from tests.services.plants import BLENDER

pytestmark = pytest.mark.anyio


async def test_a_check_that_takes_too_long_is_refused():
    with pytest.raises(Invalid, match=r"plant\.yaml: the file was not built within 0\.05 s"):
        await Checker(timeout_s=0.05).check(BLENDER.encode(), "plant.yaml")
