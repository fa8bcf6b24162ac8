"""The five papers, a study of plans, and the benchmarks."""
