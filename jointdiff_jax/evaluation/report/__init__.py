"""An evaluation's findings as tables, pictures and one page."""
