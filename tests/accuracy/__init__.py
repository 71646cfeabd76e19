"""Hard but ordinary linear models, checked against arithmetic of hundreds of digits."""
