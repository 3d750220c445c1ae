"""One reader for tables and printed numbers, as people and programs really save them."""
