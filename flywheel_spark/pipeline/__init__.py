"""The steps that every command shares: count the log, assign users, total per user, and summarise."""
