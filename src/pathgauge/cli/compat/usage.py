"""The help text."""

TEXT = """\
Usage: pathgauge udpst [option]... [server[:port]]...

Takes udpst 9.0's flags, and gives its output and exit codes. With -u or -d it
is a client. With neither it is a server, which listens on the one address
given, or on all.

Both ends:
  -4, -6        Use IPv4 alone, or IPv6 alone.
  -p port       The control port.  [default: 24601]
  -a key        The shared key, of up to 64 bytes. `ps` shows it: prefer -K.
  -K file       A file of `id,key` lines.
  -j            Permit no jumbo packets above 1 Gbit/s. Both ends must agree.
  -T            Permit 1500-byte packets. Both ends must agree.
  -B mbps       The bandwidth that a client needs, or that a server shares out.
  -b bytes      The socket buffers' size; 0 is the system's default.
  -O [+]file    Export round-trip samples of received load as CSV; with +,
                every datagram.
  -s            Leave out the sub-intervals.
  -r            Show the loss ratio in place of the percentage delivered.
  -e            Report sends that this host refused.
  -v            Report each connection's steps.
  -D            With -v, report each Status PDU too.
  -S            Print the table of rates, and exit.

What a client asks for, and the most that a server grants:
  -t seconds    The duration, from 5 to 3600.  [default: 10; a server's, 3600]
  -I [@]index   A fixed row of the rate table; with @, the row where the search
                starts.
  -m octet      The load's DSCP and ECN bits, in decimal or as 0x..
  -X            A random payload.

Client:
  -u, -d        Test upstream, or downstream.
  -f format     json, jsonb (brief) or jsonf (indented).
  -C min[-max]  Connections: how many must last, and how many to try.
                [default: 1 a server]
  -y id         The key's id.  [default: 0]
  -i [-]count   Report the first sub-intervals apart; with -, hold the rate
                during them.
  -P ms         The sub-interval.  [default: 1000]
  -F ms         The feedback interval.  [default: 50]
  -A B|C        The search algorithm.  [default: B]
  -L ms, -U ms  The low and upper thresholds of delay variation.  [default: 30,
                90]
  -o            Steer by one-way delay, in place of the round trip.
  -q count      Sequence errors tolerated in a feedback interval.  [default:
                10]
  -R            Count reordering and duplicates as sequence errors.
  -c count      Bad reports that confirm congestion.  [default: 3]
  -h rows       The fast step.  [default: 10]
  -Z threshold  CE marks on over (threshold - 1) / 255 of the load are
                congestion. Needs ECT in -m.
  -E interface  Show this interface's own rate too.
  -M            Pick the maximum by that rate.

Server:
  -1            Exit after one test.
  -x            Run in the background.
  -l file       With -x, log to this file.
  -k kilobytes  The size at which the log moves to file.old.  [default: 1000]

Refused: -G and -n. Each says what to use in its place.

Example:
  pathgauge udpst -d -f jsonf server.example"""
