"""The trees that a table keeps beside its rows: secondary indexes and bitmaps."""
