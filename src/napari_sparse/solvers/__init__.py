"""Resumable solvers whose caller owns the loop, and the choice of τ."""
