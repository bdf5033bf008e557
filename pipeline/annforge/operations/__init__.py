"""What is done with an index of any kind: build, extend, merge, open, search and evaluate."""
