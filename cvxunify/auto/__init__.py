"""What "auto" adds to the paper. It proposes points, and proves nothing."""
