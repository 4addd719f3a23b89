"""From data or a mesh hierarchy to tapes."""
