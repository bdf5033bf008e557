"""Everything on disk: sources, the stored index, scratch files and export folders."""
