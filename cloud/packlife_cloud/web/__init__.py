"""What packlife answers over HTTP."""
