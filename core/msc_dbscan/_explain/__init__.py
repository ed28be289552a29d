"""What each cluster is and how sure it is, for the result of any method."""

from msc_dbscan._explain.steps import explain

__all__ = ["explain"]
