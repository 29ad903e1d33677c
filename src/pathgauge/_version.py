__version__ = "0.1.0"
VERSION_TEXT = f"pathgauge {__version__}\nUDPSTP version 20 (RFC 9946); works with udpst 9.0"
