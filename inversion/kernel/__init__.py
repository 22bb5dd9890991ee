"""The compiled fit. It works on a block of pixels at a time, one in each lane of a vector."""
