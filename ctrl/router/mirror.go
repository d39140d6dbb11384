package router

import (
	"slices"
	"time"

	"weir/ctrl/internal/routing"
	"weir/ctrl/router/internal/kernel"
	"weir/dataplane/flow"
)

const (
	changesPerRead = 50_000
	// A transaction keeps the control goroutine from the loop's packets, so it is short.
	routesPerTransaction = 20_000
	leastBetweenDumps    = 200 * time.Millisecond
	retryAfter           = 5 * time.Second
)

// mirror keeps a rule for the best route of each prefix in some of the kernel's
// tables. It follows single changes where their meaning is plain, and otherwise
// reads the tables again and installs the difference.
type mirror struct {
	*Router
	links   map[int]*routing.Interface // by the kernel's index
	vrfs    []*mirroredVRF
	watcher *kernel.Watcher

	ways     map[string]*way
	groups   map[uint32]bool // the numbers in use
	key      []byte
	rules    int64 // that it has installed
	stale    bool  // the tables must be read again
	unknown  bool  // and the switch may have any rules
	notUntil time.Time
	counted  uint64 // others' changes, at the last recount
}

type mirroredVRF struct {
	*routing.Interface // any of its own
	routes             map[prefix]mirrored
	dirty              []prefix
}

// mirrored is a prefix's best route, and the way that its rule has.
type mirrored struct {
	best, installed *way
	metric          uint32
	spares          bool // it has had other routes
}

// startMirror returns nil without links, once it has removed what an earlier mirror left.
func startMirror(r *Router, links map[int]*routing.Interface) (_ *mirror, err error) {
	m := &mirror{Router: r, links: links, stale: true, unknown: true}
	for _, i := range links {
		if i.Mirror != nil && !slices.ContainsFunc(m.vrfs, func(v *mirroredVRF) bool { return v.VRF == i.VRF }) {
			m.vrfs = append(m.vrfs, &mirroredVRF{Interface: i})
		}
	}
	if len(m.vrfs) == 0 {
		m.reread()
		return nil, nil
	}
	if m.watcher, err = kernel.Watch(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *mirror) close() {
	if m != nil {
		m.watcher.Close()
	}
}

func (m *mirror) follow() {
	for more := true; more && !m.stopping(); {
		more = m.watcher.Read(changesPerRead, m.change, func(link int) { m.stale = m.stale || link == 0 || m.links[link] != nil })
		if !m.unknown {
			m.install()
		}
	}
	if m.stale && time.Now().After(m.notUntil) {
		m.reread()
	}
}

func (m *mirror) stopping() bool {
	select {
	case <-m.stop:
		return true
	default:
		return false
	}
}

// recount notices rules that somebody has deleted.
func (m *mirror) recount() {
	if changes := m.othersChanges(); changes != m.counted && !m.unknown {
		m.counted = changes
		if _, rules := m.sw.Aggregate(withCookie(flow.AllTables, routing.MirrorCookie)); int64(rules) != m.rules {
			m.stale, m.unknown = true, true
		}
	}
}

// each visits the VRFs that follow a route's table. Link-local prefixes and multicast are never routed.
func (m *mirror) each(r *kernel.Route, visit func(v *mirroredVRF, p prefix, w *way)) {
	to := r.To.Addr()
	for _, v := range m.vrfs {
		if v.Mirror.Table == r.Table && !to.IsLinkLocalUnicast() && !to.IsMulticast() {
			visit(v, prefix{to.As16(), uint8(r.To.Bits()), to.Is6()}, m.wayOf(v, r))
		}
	}
}

// change follows one. The kernel's word on a prefix with several routes, or on one of a route's hops, is not enough.
func (m *mirror) change(r *kernel.Route) {
	if m.unknown {
		return
	}
	m.each(r, func(v *mirroredVRF, p prefix, w *way) {
		e := v.routes[p]
		before := e.unusable()
		switch same := e.best == w && e.metric == r.Metric; {
		case r.Deleted && e.best == nil:
			return
		case !r.Deleted && same: // a dump has shown it, or it is a twin
			e.spares = e.spares || !r.Replaces
		case r.Deleted && same && !e.spares:
			e.best = nil
		case r.Deleted && r.Metric > e.metric && e.best.usable:
			return
		case r.Deleted, e.best != nil && r.Metric == e.metric && !r.Replaces:
			m.stale = true
			return
		case e.best != nil && r.Metric == e.metric:
			e.best, m.stale = w, m.stale || e.spares
		default:
			e.offer(w, r.Metric)
		}
		m.counts.unusable.Add(e.unusable() - before)
		v.routes[p], v.dirty = e, append(v.dirty, p)
	})
}

// unusable is what the prefix adds to that count.
func (e *mirrored) unusable() int64 {
	if e.best != nil && !e.best.usable {
		return 1
	}
	return 0
}

// offer keeps the first route of the lowest metric among those that weir can use.
func (e *mirrored) offer(w *way, metric uint32) {
	if e.spares = e.spares || e.best != nil; e.best == nil || w.usable && (!e.best.usable || metric < e.metric) {
		e.best, e.metric = w, metric
	}
}

// reread reads the tables whole. The changes that are queued meanwhile make up for what a dump misses.
func (m *mirror) reread() {
	began, unknown := time.Now(), m.unknown
	var oldGroups []flow.Change
	if unknown {
		oldGroups = m.startAfresh()
	}
	for _, v := range m.vrfs {
		for p, e := range v.routes {
			v.routes[p] = mirrored{installed: e.installed}
		}
	}
	if len(m.vrfs) > 0 {
		if err := kernel.Dump(func(r *kernel.Route) { m.each(r, offerTo(r.Metric)) }); err != nil {
			m.warning.Do(func() { m.logger.Warn("the kernel's routes cannot be read", "error", err) })
			m.unknown, m.notUntil = true, began.Add(retryAfter)
			return
		}
	}
	var unusable int64
	for _, v := range m.vrfs {
		for p, e := range v.routes {
			if e.best == nil || usable(e.best) != e.installed {
				v.dirty = append(v.dirty, p)
			}
			unusable += e.unusable()
		}
	}
	m.counts.unusable.Store(unusable)
	m.stale, m.unknown = false, false
	if !m.install() {
		return
	}
	if unknown {
		m.removeStrays(oldGroups)
	}
	m.forgetIdleWays()
	m.notUntil = time.Now().Add(max(time.Since(began), leastBetweenDumps)) // so dumps take at most half of its time
}

func offerTo(metric uint32) func(*mirroredVRF, prefix, *way) {
	return func(v *mirroredVRF, p prefix, w *way) {
		e := v.routes[p]
		e.offer(w, metric)
		v.routes[p] = e
	}
}

// startAfresh forgets what was installed, and returns the removals of the groups that the switch has from before.
func (m *mirror) startAfresh() (removals []flow.Change) {
	m.ways, m.groups = map[string]*way{}, map[uint32]bool{}
	m.rules = 0
	m.counts.mirrored.Store(0)
	for _, v := range m.vrfs {
		v.routes, v.dirty = map[prefix]mirrored{}, nil
	}
	for _, g := range m.sw.Groups(flow.AllGroups) {
		if g.ID&0xff000000 == routing.MirrorGroups {
			m.groups[g.ID], removals = true, append(removals, &flow.DeleteGroup{ID: g.ID})
		}
	}
	return removals
}
