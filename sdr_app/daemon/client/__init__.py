"""The receiver's side: keeping messages until the daemon has stored them."""
