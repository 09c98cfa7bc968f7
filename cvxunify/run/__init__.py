"""One loop, and the ordered attempts that it goes through."""
