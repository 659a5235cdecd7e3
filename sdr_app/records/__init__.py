"""Plain data that the other packages hand to each other."""
