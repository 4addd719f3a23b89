"""The evidence that constraints cannot be met, and the search for a way out."""
