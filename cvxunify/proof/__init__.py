"""All that a status rests on: cuts, bounds, the record and the tolerance."""
