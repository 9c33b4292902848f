"""What each command does. `cli` has its flags and its printing."""
