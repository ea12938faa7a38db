"""An audit of what `min_cell` releases, which shares no code with the suppression.

A job's synthetic tables are cut into base cells, and each figure is written as a sum of cells or a
ratio of two sums (`ledger`, and a reading of each model). The released files say which figures a
reader has (`release`). Linear algebra and linear programs say what else follows (`reader`), and
`audit` lists what should not.

It does not read regression coefficients, moments, correlations or drawings as equations.
"""
