"""From a request to an accepted job: its body, its files, and the checks at the door."""
