"""The encodings of one column of a packed data page. docs/format.md gives their bytes."""
