"""Results as files, as terminal text and as HTML pages. Nothing here needs Spark."""
