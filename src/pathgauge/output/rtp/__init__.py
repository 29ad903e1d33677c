"""The views of an RTP report."""
