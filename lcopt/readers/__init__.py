"""Other people's tables as harvests, channels and series in time. Private.

A file goes from `source` (its bytes, unpacked) through `layout` to a `table` of `cells`, gets its
`times` in `rows`, and has its readings turned into W by `power`. `series` and `channel` are the
entries. Nothing here knows of solvers or scenarios.
"""
