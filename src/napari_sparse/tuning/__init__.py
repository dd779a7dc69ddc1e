"""Choosing and checking without the truth: noise, samples, risk, the search for τ, checks."""
