"""How outputs scatter about their mean."""
