"""The paper's MSC and MSC-DBSCAN. Start at `method.py`."""
