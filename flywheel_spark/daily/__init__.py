"""The scheduled job: incremental counting, the state that it keeps, and publishing. See docs/daily.md."""
