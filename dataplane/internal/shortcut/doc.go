// Package shortcut remembers paths through the tables, so that a packet which
// would pass many of them pays for one probe.
//
// A path starts at any table and follows rules that only pass a packet on: they
// write constants to the metadata or registers, and go to a later table. It ends
// with the result of the first lookup that finds anything else. The pipeline runs
// that rule itself, so no path depends on a port, a group, a meter or a connection.
//
// A path lies within a span of tables, and is kept under the packet's signature:
// all that the span's rules can tell about it. Where they name many values, that
// is the bits that they match. Where they name few, it is one bit for each value,
// so a table with a rule for DNS does not give every port a path of its own.
//
// Each table starts two spans. The far one reaches the last table. The near one
// stops before the first table that names many values of a header, so it has few
// paths however many flows there are.
//
// A span ends sooner if all its paths so far have: at the next ct, for example. The
// tables past that horizon add nothing to its signature, and their changes cost it
// no path. A path that goes further is not kept, but moves the horizon.
//
// The writer's Outliner says of each table what it reads and when it last changed.
// A change to any table of a span gives the span a new serial, which is part of
// every signature, so an old path is never found. Other spans keep theirs.
//
// Each engine has its own Caches for each switch. They neither lock nor allocate, and a span
// whose misses cost more than its hits save is tried ever more rarely.
package shortcut
