"""What `check` and `tune` say of a tuning: the settings in force, the margins as tables, and the report."""
