"""The quadratic programme of one SQP step."""
