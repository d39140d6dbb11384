// Package services compiles a YAML description of ACLs, bridges, VLANs, routers,
// label switching, NAT, load balancers, QoS and chains into rules for a table layout.
//
// Reading a file builds a graph of nodes, each a small classifier whose rules
// lead to further nodes. Placing the graph then gives each node a table and a
// metadata value. Where the table that leads to a node has its fields too, the
// two are multiplied out into one lookup; where its table lies behind, the
// packet loops. Routes are too many for that: they are kept compactly, and
// become rules only as they are yielded.
package services

import (
	"fmt"
	"hash/fnv"
	"iter"

	"weir/ctrl/internal/step"
	"weir/ctrl/yamlfile"
	"weir/dataplane/flow"
	"weir/internal/advice"
)

const (
	maxFile  = 64 << 20
	maxRules = 500_000 // besides routes

	// Compiled groups and meters have this in the top byte of their numbers.
	entryMark = 0x57 << 24
	lowBits   = 1<<24 - 1
)

type notes = advice.Notes

// Program is a compiled file.
type Program struct {
	notes
	path    string
	entries []flow.Change // meters and groups
	rules   []flow.Rule
	tables  []*routeTable

	counted   []ACLEntry
	aclTables int // how many tables from 0 hold the file's ACL; none if it has none
}

// Compile reads a file and compiles it for a layout; for the empty one, it uses
// the tables of layout.Services. With nil ports, which is for when there is no
// switch to ask, it takes any port number but no name.
func Compile(path string, l flow.Layout, ports []flow.Port) (*Program, error) {
	root, err := yamlfile.Read(path, maxFile)
	if err != nil {
		return nil, err
	}
	return compileTree(path, root, l, ports)
}

// CompileText is Compile for a file that is in memory. Errors call it by its path,
// to which those of its route files are relative.
func CompileText(path string, text []byte, l flow.Layout, ports []flow.Port) (*Program, error) {
	root, err := yamlfile.Parse(path, text, maxFile)
	if err != nil {
		return nil, err
	}
	return compileTree(path, root, l, ports)
}

func compileTree(path string, root yamlfile.Node, l flow.Layout, ports []flow.Port) (_ *Program, err error) {
	c := &compiler{
		Program: &Program{path: path}, root: root, known: ports, free: len(l) == 0,
		ports: map[uint32]*port{}, nodes: map[string]*node{}, numbers: map[string]uint32{}, taken: map[uint32]bool{}, labels: map[int]bool{},
	}
	c.reservePuntMeters()
	c.read()
	if c.free {
		l = c.ownLayout()
	}
	if c.Map, err = step.NewMap(l); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	c.compile()
	if err := root.Err(); err != nil {
		return nil, err
	}
	return c.Program, nil
}

// Changes yields the adds of the meters, groups and rules, in an order that a
// switch accepts. A change may be reused once it has been yielded.
func (p *Program) Changes() iter.Seq2[flow.Change, error] {
	return func(yield func(flow.Change, error) bool) {
		for _, entry := range p.entries {
			if !yield(entry, nil) {
				return
			}
		}
		var add flow.AddRule
		for _, add.Rule = range p.rules {
			if !yield(&add, nil) {
				return
			}
		}
		for _, t := range p.tables {
			for add.Rule = range t.rules {
				if !yield(&add, nil) {
					return
				}
			}
		}
	}
}

// Locate describes a switch's refusal of the change at an index.
func (p *Program) Locate(index int, err error) error {
	for change, failed := range p.Changes() {
		if index--; index < 0 && failed == nil {
			return fmt.Errorf("%s: the switch refuses %.200q: %w", p.path, Format(change), err)
		}
	}
	return fmt.Errorf("%s: %w", p.path, err)
}

// OwnsRule reports whether a new Program should displace an installed rule: one
// that was compiled, or table 0's table-miss rule, which would hide the rest.
func OwnsRule(r *flow.Rule) bool {
	_, compiled := step.OfCookie(r.Cookie)
	return compiled || r.Table == 0 && r.IsTableMiss()
}

// Bypasses reports whether a rule from elsewhere could let past a packet that the
// Program's ACL denies: it lies in the ACL's tables, and does not just drop.
func (p *Program) Bypasses(r *flow.Rule) bool {
	drops := len(r.Apply)+len(r.Write) == 0 && r.Next.Kind == flow.Stop
	return int(r.Table) < p.aclTables && !OwnsRule(r) && !drops
}

// OwnsEntry reports whether a group's or a meter's number is a compiled one.
func OwnsEntry(id uint32) bool { return id&^lowBits == entryMark }

// compiler is the state of one Compile. Faults stick to root.
type compiler struct {
	*Program
	*step.Map
	root  yamlfile.Node
	known []flow.Port
	free  bool // the switch has no layout, so pairs do not fall through by themselves

	ports   map[uint32]*port
	nodes   map[string]*node
	numbers map[string]uint32
	taken   map[uint32]bool
	labels  map[int]bool
	vrfs    int
	routes  int
	work    int // rules made, of nodes and of tables

	dispatch, local, mpls *node
	interfaces            []*iface

	gateway
	dynamics
}

// read builds the graph, which is the same for any layout.
func (c *compiler) read() {
	sections := []string{"acl", "bridge", "vlans", "router", "vrfs", "chains", "qos", "sets", "nat", "balancers"}
	get := c.root.Fields(sections...)
	c.dispatch = &node{step: step.Dispatch, placed: true}
	c.local, _ = c.node(step.Rest, "local")
	c.mpls, _ = c.node(step.MPLS, "labels")
	c.foresee(get)
	c.readBridge(get("bridge"))
	c.readVLANs(get("vlans"))
	c.readRouters(get("router"), get("vrfs"))
	c.readChains(get("chains"))
	c.readQoS(get("qos"))
	if len(c.ports) == 0 { // more likely a file cut short than a wish to stop all traffic
		c.root.Failf("no port has a service; give one of bridge, vlans, router, vrfs and chains")
	}
	c.manyVRFs = c.vrfs > 1
	c.readSets(get("sets"))
	c.readNAT(get("nat"), get("balancers"))
	c.connectPorts()
	c.readACL(get("acl"))
}

// compile places the graph in the layout.
func (c *compiler) compile() {
	c.dispatch.table = c.Dispatch
	if c.prepareDynamic(); c.root.Err() != nil {
		return
	} else if c.staged {
		c.placeStages()
	} else {
		c.placeFirst()
	}
	c.emit(c.dispatch)
	for _, t := range c.tables {
		c.placeRoutes(t)
	}
}

// number returns the 24-bit number of a key, and whether it is new. It comes
// from a hash, so that an edit elsewhere in the file leaves it as it was.
func (c *compiler) number(key string) (n uint32, fresh bool) {
	if n, found := c.numbers[key]; found {
		return n, false
	}
	h := fnv.New32a()
	h.Write([]byte(key))
	for n = h.Sum32() & lowBits; c.taken[n]; {
		n = (n + 1) & lowBits
	}
	c.numbers[key], c.taken[n] = n, true
	return n, true
}

// group returns the action that sends to the group with a key, which it adds if it is new.
func (c *compiler) group(key string, kind flow.GroupType, buckets func() []flow.Bucket) flow.Action {
	n, fresh := c.number("group " + key)
	if fresh {
		c.entries = append(c.entries, &flow.AddGroup{Group: flow.Group{ID: entryMark | n, Type: kind, Buckets: buckets()}})
	}
	if len(c.entries) > flow.MaxGroups {
		c.root.Failf("the file needs more than the limit of %d groups and meters", flow.MaxGroups)
	}
	return flow.Action{Type: flow.ToGroup, Arg: entryMark | n}
}

// bucketFor returns a bucket that outputs to the port that it watches.
func bucketFor(port uint32, before ...flow.Action) flow.Bucket {
	return flow.Bucket{WatchPort: port, WatchGroup: flow.AnyGroup, Actions: append(before, flow.OutputTo(port))}
}

// spend counts rules against the limit, and reports whether compiling should go on.
func (c *compiler) spend(rules int) bool {
	if c.work += rules; c.work > maxRules {
		c.root.Failf("the file needs more than the limit of %d rules besides routes", maxRules)
	}
	return c.root.Err() == nil
}
