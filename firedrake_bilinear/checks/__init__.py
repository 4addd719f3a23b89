"""Evidence about a tape or a result."""
