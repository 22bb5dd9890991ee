"""The fit of many pixels. Read `twin` for the method.

`phases` tabulates the model, `grid` holds the starts, and `tiles` feeds pixels to the twin or to
the compiled kernel. That begins at `entry`, and has one pixel in each lane of a vector.
"""
