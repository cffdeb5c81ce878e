"""Proofs that a function falls along the flow, by branch and bound on sure bounds."""
