"""Constraints beyond the box: semismooth Newton on the optimality system."""
