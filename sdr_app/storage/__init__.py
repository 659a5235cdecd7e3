"""Files: recordings, campaigns, settings, import and export."""
