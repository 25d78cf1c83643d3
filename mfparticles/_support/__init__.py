"""What every layer uses: errors, checks of inputs, limits, progress bars and workers."""
