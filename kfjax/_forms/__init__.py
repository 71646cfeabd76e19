"""Forms: the ways to hold a covariance, and to push it through a linear map or condition it."""
