"""The filter, smoothers, likelihood and samplers for one track, as scans over its steps."""
