"""What the steps show about the controls: where they act, and what they cost by themselves."""
