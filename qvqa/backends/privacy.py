"""Keeps access tokens out of messages."""

import os
import re


def described(error: BaseException) -> str:
    """A library's error in one line, without anything that looks like a token."""
    text = " ".join(str(error).split()).strip("'\".")
    if token := os.environ.get("QISKIT_IBM_TOKEN"):
        text = text.replace(token, "***")
    text = re.sub(r"(?i)\b(bearer\s+|(?:token|api_?key)\W{0,3}[=:]\W{0,3})[\w.~+/-]{8,}", r"\1***", text)
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
