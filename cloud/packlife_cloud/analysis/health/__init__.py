"""What the pack and its cells hold now, and what they lose."""
