"""What users read: results as tables and markup, intervals, and progress."""
