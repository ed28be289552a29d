"""Tables that are written as rows of text: where they start and end, and how they are split."""
