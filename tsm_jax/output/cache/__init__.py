"""Compiled and traced programs, kept between processes."""
