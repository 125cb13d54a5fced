"""What a person reads of a result: its answer in a sentence, tables, figures and one HTML page."""
