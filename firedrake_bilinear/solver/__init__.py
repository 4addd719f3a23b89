"""pyadjoint's contract, and what surrounds a run: parameters, history, result and checkpoint."""
