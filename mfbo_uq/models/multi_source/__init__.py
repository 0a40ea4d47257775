"""The default model: recursive co-kriging, with an ensemble for how the target follows."""
