"""The kit for files, pages and plots. It knows no result: each study keeps its own report."""
