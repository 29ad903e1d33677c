"""The parts of `pathgauge udpst`, which translates udpst's command line onto our own API."""
