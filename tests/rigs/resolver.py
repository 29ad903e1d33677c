"""A resolver that answers each query with no record, and prints the name. `truncate` sets TC.

With an IPv4 address as its argument, it loses the first query, and then answers with that address.
"""

import socket
import sys

if __name__ == "__main__":
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind(("::", 53))
        sock.settimeout(60)
        print("ready", flush=True)
        address = next((each for each in sys.argv[1:] if each[0].isdigit()), None)
        if address:
            sock.recv(512)
        while True:
            query, client = sock.recvfrom(512)
            print(query[12:-4], flush=True)
            flags = bytes([0x83 if "truncate" in sys.argv else 0x81, 0x80])
            reply = query[:2] + flags + query[4:]
            if address:
                question = query[12 : query.index(0, 12) + 5]
                record = bytes.fromhex("c00c 0001 0001 00000000 0004") + socket.inet_aton(address)
                reply = reply[:6] + bytes.fromhex("0001 0000 0000") + question + record
            sock.sendto(reply, client)
