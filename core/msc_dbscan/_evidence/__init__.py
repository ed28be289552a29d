"""What the methods share: backgrounds, the search for blocks, and their significance."""
