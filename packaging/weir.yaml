# The settings of the weir service. Each key is a flag of "weir run": see weir-run(1).
# A change here needs "systemctl restart weir". After a change to the flows or
# services file, "systemctl reload weir" is enough.

# The interfaces to switch between. The host no longer receives anything on them,
# so leave out the one that you are logged in through.
port:
  # - eth1
  # - eth2

# Without rules or a controller, weir is a learning switch.
# flows: rules.flows
# controller: tcp:192.0.2.1:6653

# Keep the rules across restarts.
# state: /var/lib/weir

# cpus: 2,3
# metrics: 127.0.0.1:9090

log-format: text
log-level: info
