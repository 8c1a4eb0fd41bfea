"""From an instrument to a REDCap form, from a form to an instrument, and a mapping between the two."""
