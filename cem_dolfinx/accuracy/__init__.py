"""Error estimates, and enrichment to a tolerance."""
