"""Minimising the quadratic model of J within the bounds."""
