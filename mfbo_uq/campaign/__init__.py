"""Tables: specifications, runs, storage and the ask-and-tell loop. Torch loads on first use."""
