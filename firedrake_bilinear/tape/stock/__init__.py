"""The path for tapes that only pyadjoint itself can run."""
