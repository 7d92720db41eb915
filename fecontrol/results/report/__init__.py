"""report.html: one file that shows a result in a browser, without a network."""
