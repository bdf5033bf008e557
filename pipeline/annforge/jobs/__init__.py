"""Jobs: one or more indexes, each with its recall gate, its exports and its publication."""
