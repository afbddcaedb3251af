"""Text tables: their cells, numbers and headings."""
