"""Checks, studies and the reduced functional: tools around a solve."""
