"""The steps from the two canonical tables to a result: they run `aggregate`'s queries and call `stats`."""
