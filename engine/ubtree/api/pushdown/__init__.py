"""A table as a source of DuckDB and Polars, which push their filters and columns down into it."""
