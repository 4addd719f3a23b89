"""What each block read and wrote, listed or not. Nothing here imports an internal module."""
