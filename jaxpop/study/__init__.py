"""Study files: a model, its ensemble and an analysis, written as TOML."""
