"""The optimisers: semismooth Newton, an interior point method for constraints, and the 1D jump method."""
