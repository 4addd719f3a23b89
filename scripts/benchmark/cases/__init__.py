"""The models of the benchmark, which the tests also solve."""
