"""Population tables as statistics offices publish them.

`layout` finds the table in its file, `roles` and `places` decide what each column is, `cells` gives each count a row,
`grid` checks that the counts are whole, and `census` puts them in a survey's own terms.
"""
