"""The small-matrix back end: makes ordinary array code fast. It knows nothing of filtering."""
