"""`jp.basins` at default settings on published models, judged by SciPy and by the papers."""
