"""The Tennessee Eastman plant, from a step test to control."""
