"""From forms to a `Program`: the last stage of compiling."""
