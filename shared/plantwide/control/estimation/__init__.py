"""Estimators: from readings to states and the disturbances that remove offset."""
