"""Methods: `init`, `predict` and `update`, built from a lineariser and a form."""
