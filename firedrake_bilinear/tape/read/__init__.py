"""From pyadjoint's blocks to steps that need no internals."""
