"""The study report: its numbers, the document that shows them, and a writer for each format."""
