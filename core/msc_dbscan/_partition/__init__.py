"""`partition`, which groups all the slices. Start at `method.py`."""
