__version__ = "0.2.0"
VERSION_TEXT = f"pathgauge {__version__}\nUDPSTP: RFC 9946 (version 20, udpst 9.0); with --wire, 11 (udpst 8.2) and draft19"
