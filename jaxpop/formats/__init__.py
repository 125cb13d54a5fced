"""What users bring as text: typed equations and tables."""
