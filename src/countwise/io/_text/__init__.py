"""Delimited text and workbooks: from lines to cells, and from cells to tables."""
