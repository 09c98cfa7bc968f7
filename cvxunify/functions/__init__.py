"""One class for each convex function or set, with all that is known of it."""
