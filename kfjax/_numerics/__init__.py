"""Linear algebra, control flow and derivative rules in plain JAX, knowing nothing of filters."""
