"""`refined`, which finds the few slices that stand out together. Start at `method.py`."""
