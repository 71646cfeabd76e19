"""What the user describes: systems, their parameters, and tracks of measurements."""
