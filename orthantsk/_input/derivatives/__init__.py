"""From the engine's derivatives back to a constructor's arguments: a `Structure` for each."""
