"""Pictures of a table's partitioning and of a file's pages. Only `canvas` loads matplotlib."""
