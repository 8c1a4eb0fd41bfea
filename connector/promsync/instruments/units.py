"""The exact size of each UCUM unit that we convert."""

from decimal import Decimal


def _exact(sizes: dict[str, str]) -> dict[str, Decimal]:
    return {unit: Decimal(size) for unit, size in sizes.items()}


GRAMS = _exact({"mg": "0.001", "g": "1", "kg": "1000", "[oz_av]": "28.349523125", "[lb_av]": "453.59237"})
METRES = _exact({"mm": "0.001", "cm": "0.01", "m": "1", "[in_i]": "0.0254", "[ft_i]": "0.3048"})
# Months and years are left out, since the calendar's are not UCUM's.
SECONDS = _exact({"ms": "0.001", "s": "1", "min": "60", "h": "3600", "d": "86400", "wk": "604800"})
