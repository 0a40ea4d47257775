"""The status summary, the plots and the HTML page."""
