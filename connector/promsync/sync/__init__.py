"""The run loop and its ledger."""
