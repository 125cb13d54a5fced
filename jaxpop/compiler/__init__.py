"""From a user's function to code: tracing it once, and rewriting it into the form that runs fastest."""
