"""Other programs' visibility files, through pyuvdata."""
