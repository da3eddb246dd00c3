"""The benchmark of cremafs and its peers. docs/benchmark.md describes the method."""
