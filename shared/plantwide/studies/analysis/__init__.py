"""What a model says about how to control its plant: `plantwide analyze`."""
