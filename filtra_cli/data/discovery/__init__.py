"""Finding the samples of a user's data: in folders, tables, arrays, or beside their masks."""
