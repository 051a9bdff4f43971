"""One controller's mathematics: its model and tuning, and the estimator, target and regulator blocks."""
