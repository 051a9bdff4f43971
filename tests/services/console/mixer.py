"""The plant of the console's tests. Cheap `a` wants its high limit, 8, which leaves b = 2 and a purity of 59."""

from pathlib import Path

MIXER = Path(__file__).with_name("mixer.yaml").read_text()
NOMINAL = {"a": 5.0, "b": 5.0, "flow": 10.0, "purity": 50.0}


def changed(*pairs: tuple[str, str], source: str = MIXER) -> str:
    for old, new in pairs:
        assert source.count(old) == 1, old
        source = source.replace(old, new)
    return source
