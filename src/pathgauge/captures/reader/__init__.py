"""Capture files, and the link layers and tunnels in their frames.

c/ walks ordinary packet records quickly. `records`, `links` and `packets` do the same in Python,
for every other record and for hosts without the native reader. So does `columns`.
"""
