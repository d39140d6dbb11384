# A learning switch with two VLANs. Port 4 is a trunk to another switch like it.
#   weir run --port eth1 --port eth2 --port eth3 --port eth4 --layout services --services examples/vlan.yaml
vlans:
  10:
    access: [1, 2]
    trunk: 4
  20:
    access: 3
    trunk: 4
    static: {"02:00:00:00:01:03": 3}
