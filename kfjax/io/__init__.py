"""Tracks from files and dataframes, and estimates back to them."""

from kfjax.io._batches import batches
from kfjax.io._errors import TableError
from kfjax.io._read import read
from kfjax.io._table import Table

__all__ = ["Table", "TableError", "batches", "read"]
