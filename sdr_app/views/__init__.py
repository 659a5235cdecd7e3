"""What people look at: tables, the terminal readout, the live page, figures and the report."""
