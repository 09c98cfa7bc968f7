"""Everything that only proposes points, multipliers and rays. Nothing here can affect a proof."""
