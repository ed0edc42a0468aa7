"""The properties that can be checked, by what they are about. `catalogue` lists them."""
