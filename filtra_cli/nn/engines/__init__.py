"""The engines: ways to apply a steerable kernel, which differ in speed and rounding only.

The dense engine expands the filter and calls `conv2d`. The spectral engine multiplies spectra instead, as
docs/method.md derives. `choice` picks between the two.

To read the spectral engine, take `geometry`, `transforms` and `direct` in that order. `blocked`, `mixing` and
`memory` do the same work faster on a CPU, and `spectral` is the entry point.
"""
