"""Files as the source of a load: one reader for each format, and sets of files."""
