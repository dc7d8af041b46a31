"""Reduces one day's samples to the little that an assessment needs of them."""
