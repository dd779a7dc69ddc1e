"""Fourier transforms that process many lines at once, one in each lane of a vector register.

`lines.Lines` is the entry. Every transform along an axis is ``Out·F·In``: F is one complex FFT
(`butterflies`), and In and Out are sparse matrices (`plans`) that are applied while lines are
copied into and out of a block that stays in the cache (`kernels`). They reorder, pad, crop and
scale, and turn F into its inverse, a real FFT or a cosine transform.
"""
