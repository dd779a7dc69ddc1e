"""The parts of the Segment widget: its table, growth plot, click tools and corrections."""
