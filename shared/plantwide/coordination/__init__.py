"""One control cycle over several controllers. Needs NumPy alone, so the coordinator loads no solver."""

from plantwide.coordination.carried_changes import carry_changes, carry_over
from plantwide.coordination.carried_state import carry_state
from plantwide.coordination.changes import CONTROLLER, Overrides, SettingsError, TagChange, change_tag
from plantwide.coordination.context import CycleInputs
from plantwide.coordination.cycle import CycleState, note_writes, run_cycle, run_directly
from plantwide.coordination.layout import Layout
from plantwide.coordination.record import CycleRecord, Mode
from plantwide.coordination.settings import Settings
from plantwide.messages import BlockCall, BlockReply
from plantwide.messages.codec import decode, encode

__all__ = [
    "CONTROLLER",
    "BlockCall",
    "BlockReply",
    "CycleInputs",
    "CycleRecord",
    "CycleState",
    "Layout",
    "Mode",
    "Overrides",
    "Settings",
    "SettingsError",
    "TagChange",
    "carry_changes",
    "carry_over",
    "carry_state",
    "change_tag",
    "decode",
    "encode",
    "note_writes",
    "run_cycle",
    "run_directly",
]
