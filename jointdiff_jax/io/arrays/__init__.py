"""Files of whole arrays, and what they leave unsaid: axes, domain and padding."""
