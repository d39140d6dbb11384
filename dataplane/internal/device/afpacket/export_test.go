package afpacket

import "weir/dataplane/internal/device"

const FewLinks = fewLinks

// HasRing reports whether a port of one queue has a ring.
func HasRing(d device.Device) bool {
	p := d.(*port)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.elastic == nil || len(p.sockets) == 2
}

// Toggle gives a port a ring, or starts to take it away.
func Toggle(d device.Device) {
	d.(*port).elastic.change(func(e *elastic) error {
		if e.ring == nil {
			return e.grow()
		}
		return e.shrink()
	})
}

// Age makes it seem that a port has long been quiet.
func Age(d device.Device) {
	d.(*port).elastic.change(func(e *elastic) error { e.quiet = quietLooks; return nil })
}
