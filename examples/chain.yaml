# A service chain: between port 1 and port 6, frames cross the appliance on ports
# 2 and 3 and then the one on 4 and 5, and replies cross them in reverse.
#   weir run --port in --port a1 --port a2 --port b1 --port b2 --port out --layout services --services examples/chain.yaml
chains:
  - from: 1
    through: [[2, 3], [4, 5]]
    to: 6

acl:
  default: allow
  rules:
    - {action: deny, proto: tcp, port: 23}

qos:
  - {ports: 1, proto: udp, mark: af11, police: 100pps, burst: 20}
