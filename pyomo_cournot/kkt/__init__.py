"""The Ipopt side: derivatives in Pyomo, the KKT system, the routes to Ipopt, the cross-check."""
