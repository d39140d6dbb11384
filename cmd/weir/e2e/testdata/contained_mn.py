"""Runs mn without the two steps that reach beyond a test's namespaces.

At its start mn raises system-wide limits. After an error it kills processes by name and removes files from /tmp.
"""

import runpy
import sys

import mininet.clean
import mininet.net

mininet.net.fixLimits = lambda: None
mininet.clean.cleanup = lambda: sys.exit(1)
runpy.run_path("/usr/bin/mn", run_name="__main__")
