"""The faults that the simulator can give to a signal. The API takes them and the simulator applies them."""

from plantwide.spec.signal_faults import SignalFault

__all__ = ["SignalFault"]
