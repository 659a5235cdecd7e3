"""Virtual devices for the real drivers; their C++ is in native/."""
