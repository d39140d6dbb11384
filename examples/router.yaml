# Two routers in one switch. Both use 10.0.1.0/24 and 10.0.2.0/24, and neither sees the other.
#   weir run --port red1 --port red2 --port blue1 --port blue2 --port blue3 --layout services --services examples/router.yaml
vrfs:
  red:
    interfaces:
      1:
        mac: 02:00:00:00:00:01
        addresses: [10.0.1.1/24, 2001:db8:1::1/64]
        neighbors: {10.0.1.2: "02:00:00:00:01:01", "2001:db8:1::2": "02:00:00:00:01:01"}
      2:
        mac: 02:00:00:00:00:02
        addresses: [10.0.2.1/24, 2001:db8:2::1/64]
        neighbors: {10.0.2.2: "02:00:00:00:01:02", "2001:db8:2::2": "02:00:00:00:01:02"}
    routes:
      - {to: 198.51.100.0/24, via: 10.0.2.2}
      - {to: 198.51.100.128/25, via: drop}
      - {to: "::/0", via: "2001:db8:2::2"}
  blue:
    interfaces:
      3:
        mac: 02:00:00:00:00:03
        addresses: 10.0.1.1/24
        neighbors: {10.0.1.2: "02:00:00:00:01:03"}
        strict: true            # route only untagged frames sent to this MAC address
      4:
        mac: 02:00:00:00:00:04
        addresses: 10.0.2.1/24
        neighbors: {10.0.2.2: "02:00:00:00:01:04"}
      5:
        mac: 02:00:00:00:00:05
        addresses: 10.0.3.1/24
        neighbors: {10.0.3.2: "02:00:00:00:01:05"}
    routes:
      - {to: 203.0.113.0/24, via: [10.0.2.2, 10.0.3.2]}   # ECMP

qos:
  - {ports: 1, proto: udp, mark: ef, police: 10mbit}
