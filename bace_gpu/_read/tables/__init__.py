"""Tables: reading them from text, and telling from their headings and numbers what they hold."""
