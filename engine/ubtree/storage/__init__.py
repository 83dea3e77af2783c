"""The file: pages, the buffer pool, free space and commits."""
