"""Starts a sparkgres server from Python, for notebooks and tests.

import sparkgres

spark = sparkgres.session()
"""

from sparkgres._binary import binary
from sparkgres._classic import enable_classic
from sparkgres._server import Server, StartError, session

__all__ = ["Server", "StartError", "binary", "enable_classic", "session"]
