"""What keeps the manual true: running its examples, and generating its tables and pictures."""
