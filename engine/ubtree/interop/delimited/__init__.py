"""CSV files as people save them: from bytes to records, to a layout, to typed columns."""
