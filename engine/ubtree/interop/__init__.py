"""Data in and out: the bridges to NumPy, pandas, Arrow and files."""
