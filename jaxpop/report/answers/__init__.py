"""The answer of each analysis, in a sentence."""
