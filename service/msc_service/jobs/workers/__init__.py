"""The processes that run jobs and draw pictures."""
