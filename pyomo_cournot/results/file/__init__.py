"""An equilibrium as a JSON file. docs/results.md defines the format, which is promised for ever.

A key that an older reader may ignore, and that has a default, needs no new version. Any other
change does, and the reader must go on opening every earlier one.
"""

FORMAT = "pyomo-cournot equilibrium"
VERSION = 1
