"""How each engine will search an export, worked out from the index before any file is written."""
