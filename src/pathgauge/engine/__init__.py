"""Per-packet work behind one small interface: native (C) and portable (Python)."""
