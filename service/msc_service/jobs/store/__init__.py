"""What a job keeps: its row in the database, and its files."""
