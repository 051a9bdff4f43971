"""Models imported from DMCplus: the reader of .mdl files, its result and its report."""
