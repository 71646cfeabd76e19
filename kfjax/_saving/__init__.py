"""Models in files: readable, versioned, and free of code."""
