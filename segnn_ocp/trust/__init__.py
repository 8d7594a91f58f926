"""All that says how far to believe a number: intervals, flags, and what they are judged from."""
