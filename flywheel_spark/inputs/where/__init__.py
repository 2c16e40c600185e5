"""The `where` condition of a source: its syntax, its reading in each part of a table, and the rows that it keeps."""
