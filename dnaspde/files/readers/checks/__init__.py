"""Checks of where cells lie and how they are shaped, over all ranks that hold them."""
