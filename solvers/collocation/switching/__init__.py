"""Collocation with an edge at each switch, whose time is optimised."""
