"""The analysis daemon, its wire protocol, and delivery to it. See docs/daemon.md."""
