"""Answers and a plan in; scores, reasons and warnings out. Pure: no I/O and no clock."""
