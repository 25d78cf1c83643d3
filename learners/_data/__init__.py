"""Where a learner's episodes come from."""
