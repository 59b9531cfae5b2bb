"""Tables: reading them from text, and deciding from evidence what they hold."""
