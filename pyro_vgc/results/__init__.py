"""What a fit leaves: draws, diagnostics, the summary, the export and the file."""
