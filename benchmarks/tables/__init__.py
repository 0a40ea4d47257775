"""From the result files to the Markdown tables and figures of the docs."""
