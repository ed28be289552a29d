"""What the methods share: scores, significance, and matching clusters into triclusters."""
