"""The alarms, worked out from each cycle's record. docs/alarms.md says what raises and clears each one."""

from plantwide.coordination.alarms.watch import Watch, keep_subjects, review

__all__ = ["Watch", "keep_subjects", "review"]
