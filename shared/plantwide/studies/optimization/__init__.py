"""One open-loop optimal control problem: `plantwide optimize`."""
