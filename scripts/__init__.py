"""Tools that are not installed with the package. Run them with ``python -m``."""
