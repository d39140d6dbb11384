# Services to design a layout for.
#   weir design examples/design.yaml -o designed.yaml
services:
  - {name: ipv4, frequency: 80}
  - {name: ipv6, frequency: 10}
  - {name: mpls, frequency: 1, importance: 5}
  - {name: vlan, frequency: 4}
  - name: dns
    fields: [ipv4_src, udp_dst]
    match: udp,udp_dst=53       # which packets are its, for --pcap and --counters
    frequency: 5
    exact: 90                   # per cent of them that exact rules will catch
