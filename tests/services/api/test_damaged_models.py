"""A short fuzz run of the one parser of uploads that has none beside its own tests."""

import random

from plantwide.data import DataError
from plantwide.identification import read_mdl
from tests.library.identification.test_import import mdl

PIECES = ["", "0", "-1", "99999999999", "1e999", "nan", "\x00", "\n", " " * 40, "é", "1e-999"]


def test_a_damaged_dmc_model_is_read_or_refused(tmp_path):
    chance, text, outcomes, path = random.Random(1), mdl(), set(), tmp_path / "plant.mdl"
    for _ in range(100):
        at = chance.randrange(chance.choice([80, len(text)]))
        path.write_text(text[:at] + chance.choice(PIECES) + text[at + chance.choice([0, 1, 3, 30, len(text)]) :])
        try:
            outcomes.add(bool(read_mdl(path).model_text()))
        except DataError as error:
            outcomes.add(False)
            assert "plant.mdl" in str(error)
    assert outcomes == {True, False}
