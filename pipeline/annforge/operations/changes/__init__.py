"""Build, extend and merge. Each describes a `Change`, and `write.py` carries any of them out."""
