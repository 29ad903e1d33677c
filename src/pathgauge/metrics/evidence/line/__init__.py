"""What the records of a monitor say about one line in one period."""
