"""Results for the people who did not compute them: an engineer's words, and a page to hand over."""
