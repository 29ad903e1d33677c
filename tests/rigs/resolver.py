"""A resolver that answers each query with no record, and prints the name. `truncate` sets TC."""

import socket
import sys

if __name__ == "__main__":
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind(("::", 53))
        sock.settimeout(60)
        print("ready", flush=True)
        while True:
            query, client = sock.recvfrom(512)
            print(query[12:-4], flush=True)
            flags = bytes([0x83 if "truncate" in sys.argv else 0x81, 0x80])
            sock.sendto(query[:2] + flags + query[4:], client)
