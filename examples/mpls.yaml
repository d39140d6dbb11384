# A label switch: port 1 is a customer's, ports 2 and 3 lead into the core, and need
# 4 bytes more MTU for each label.
#   weir run --port eth1 --port eth2 --port eth3 --layout services --services examples/mpls.yaml
router:
  interfaces:
    1:
      mac: 02:00:00:00:00:01
      addresses: 10.0.1.1/24
      neighbors: {10.0.1.2: "02:00:00:00:01:01"}
    2:
      mac: 02:00:00:00:00:02
      mpls: true
      neighbors: {172.16.2.2: "02:00:00:00:01:02"}
    3:
      mac: 02:00:00:00:00:03
      mpls: true
      neighbors: {172.16.3.2: "02:00:00:00:01:03"}
  routes:
    - {to: 10.0.9.0/24, via: 172.16.2.2, push: 900}
  labels:
    100: {pop: ipv4}                      # ends here, and is routed
    200: {swap: 201, via: 172.16.3.2}     # passes through
    300: {pop: mpls, via: 172.16.3.2}     # the next hop gets the label beneath
