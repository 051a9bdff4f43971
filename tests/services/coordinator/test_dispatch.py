"""The quarantine of blocks that have overrun."""

from plantwide.coordination import BlockCall
from plantwide_services.coordinator.dispatch import Quarantine
from plantwide_services.runtime.errors import Overrun


def test_a_block_leaves_quarantine_when_any_late_result_shows_that_it_is_only_slow():
    quarantine, call, causes = Quarantine(), BlockCall("nmpc", "quality", None, None), [Overrun("") for _ in range(3)]
    for cause in causes:
        quarantine.add(call, cause)
    assert (call in quarantine, BlockCall("nmpc", "another", None, None) in quarantine) == (True, False)
    causes[1].finished = True
    assert call not in quarantine
