"""Population tables as statistics offices publish them.

`layout` finds the table in its file, `roles` and `places` decide what each column is, `cells` gives each count a row,
`grid` checks that the counts are whole, and `census` puts them in a survey's own terms.
"""

from bayessel.data.population.reading import read_population
from bayessel.data.vocabulary import OPEN, age_band

__all__ = ["OPEN", "age_band", "read_population"]
