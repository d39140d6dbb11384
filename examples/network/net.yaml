# Three switches with a fault of each main kind. To find them:
#   weir check --network examples/network/net.yaml --html report.html
switches:
  edge: {flows: edge.flows, ports: [1, 2, 3]}      # port 1 faces the users
  core: {flows: core.flows, ports: [1, 2]}
  servers: {flows: servers.flows, ports: [1, 2, 3]} # port 3 faces the servers
links:
  - [edge:2, core:1]
  - [core:2, servers:1]
  - [servers:2, edge:3]
