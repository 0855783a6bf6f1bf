"""What a design's outputs are like, before any model is fitted."""
