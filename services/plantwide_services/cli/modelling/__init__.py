"""From plant data to a model. Each command imports the library itself, so that `--help` stays quick."""
