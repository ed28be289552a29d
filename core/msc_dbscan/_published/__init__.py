"""The paper's MSC and MSC-DBSCAN: `method.py`, and a file for each of its steps."""
