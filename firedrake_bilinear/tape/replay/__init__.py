"""Steps, and the sweeps over them."""
