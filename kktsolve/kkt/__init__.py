"""The KKT system of one Newton step, and the ways in which preconditioners take it apart."""
