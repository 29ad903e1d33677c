"""Latency under load: phases, the grade and Quality of Outcome. No sockets, no clock."""
