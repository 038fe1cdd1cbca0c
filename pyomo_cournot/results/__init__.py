"""What users hold: result types, their summaries and their tables."""
