"""The command line, the demo and the benchmarks. They use only the public API of ubtree."""
