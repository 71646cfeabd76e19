"""Drivers: they run the steps of a method over time and over tracks."""
