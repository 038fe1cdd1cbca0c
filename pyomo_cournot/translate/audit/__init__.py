"""The audit: every claim is tried against the user's own Pyomo expressions before it leaves.

It takes from a `CompiledGame` the lists of components, their structure and who owns each variable,
but no number. It proves nothing, and can only withdraw. Start at `withdrawal.py`.
"""
