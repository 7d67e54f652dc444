"""From a box to a plan: solving for the sites, and choosing the order. Start at `choice.py`."""
