"""A graph of any size, built in overlapping shards that each fit in memory."""
