"""A search graph by the partition method (PiPNN, arXiv 2602.21247), in any number of shards."""
