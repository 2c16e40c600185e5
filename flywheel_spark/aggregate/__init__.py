"""DataFrame to DataFrame, and from there to summaries of bounded size. Nothing here reads or writes a file."""
