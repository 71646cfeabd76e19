"""Learning the marked values of a model from data."""
