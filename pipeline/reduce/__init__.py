"""One frame by itself: detected, solved and measured, as far as it can be without the others."""
