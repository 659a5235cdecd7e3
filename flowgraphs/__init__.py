"""GNU Radio Companion flowgraphs, and the definitions of their blocks."""
