"""Wording shared by the plots and the command line."""

from msc_dbscan._present.text import printable

__all__ = ["printable"]
