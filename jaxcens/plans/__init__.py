"""When units are withdrawn and when the test stops: one file per plan, and the sampler."""
