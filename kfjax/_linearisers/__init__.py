"""Linearisers: each turns a function and a Gaussian into an affine-Gaussian conditional."""
