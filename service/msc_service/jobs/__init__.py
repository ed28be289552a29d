"""Jobs: their states, their store and the worker pool."""
