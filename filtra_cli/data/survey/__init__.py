"""What the data holds: its scaling, copies and splits, and what the user should know of them."""
