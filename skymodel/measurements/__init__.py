"""The measurement record and its file formats."""
