"""Reading and checking the experiment file. Nothing here opens a radio."""
