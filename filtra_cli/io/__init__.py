"""Reading and writing images, tables, masks and shapes. Nothing here knows a task."""
