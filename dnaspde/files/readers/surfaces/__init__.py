"""Formats that list a surface face by face."""
