"""What the blocks alone show of a tape, with no record to hold them against."""
