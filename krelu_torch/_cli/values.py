"""The kinds of value that options take."""

from __future__ import annotations

import argparse

import torch


def number(text: str) -> float:
    """A number, or a fraction such as 2/255."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / (float(bottom) if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a fraction such as 2/255"
        ) from None


def rows(text: str) -> slice:
    """N for the first N, or START:STOP."""
    start, _, stop = text.rpartition(":")
    if not all(part.isdigit() for part in (start, stop) if part):
        raise argparse.ArgumentTypeError(f"{text!r} is not a count, or a range such as 100:200")
    return slice(int(start or 0), int(stop) if stop else None)


def device(text: str) -> torch.device:
    try:
        return torch.zeros(1, device=text).device
    except (RuntimeError, AssertionError, ImportError):
        raise argparse.ArgumentTypeError(f"there is no device {text!r} here; try cpu") from None
