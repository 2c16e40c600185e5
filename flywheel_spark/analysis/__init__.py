"""The commands `analyze`, `aa` and `plan`: each runs the pipeline, and turns its summary into a document."""
