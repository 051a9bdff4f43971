"""Models from other models: one put into an application, curves from several runs, and repaired gains."""
