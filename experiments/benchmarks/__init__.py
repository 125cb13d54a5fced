"""Benchmarks. `python -m experiments.benchmarks` compares jaxpop with its peers; the other modules run alone."""
