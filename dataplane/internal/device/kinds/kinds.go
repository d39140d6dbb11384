// Package kinds opens a port of any kind. It is the one place that knows them all.
package kinds

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/afpacket"
	"weir/dataplane/internal/device/iface"
	"weir/dataplane/internal/device/memif"
	"weir/dataplane/internal/device/tap"
	"weir/dataplane/internal/device/vhost"
	"weir/dataplane/internal/device/virtual"
	"weir/dataplane/internal/device/xdp"
	"weir/dataplane/port"
)

// Host is a device.Host with a driver for each kind.
type Host struct {
	*device.Host

	mu         sync.Mutex // serialises Open, and guards what follows
	virtual    virtual.Driver
	memif      memif.Driver
	expected   []string
	interfaces *iface.Namespace // nil until a port needs it
	xdp        *xdp.Driver
	packet     *afpacket.Driver
	tap        *tap.Driver
}

// NewHost refuses what it can tell is wrong with the expected ports' files,
// before any is overwritten.
func NewHost(options device.Options, expected []port.Spec) (*Host, error) {
	if err := virtual.CheckFiles(expected); err != nil {
		return nil, err
	}
	host, err := device.NewHost(options)
	if err != nil {
		return nil, err
	}
	h := &Host{Host: host, tap: tap.NewDriver(host)}
	for _, spec := range expected {
		if spec.Kind == port.Interface {
			h.expected = append(h.expected, spec.Name)
		}
	}
	return h, nil
}

// Open opens a port of any kind but Loopback, which the pipeline handles itself.
// Interfaces are those of the network namespace in which NewHost ran.
func (h *Host) Open(spec port.Spec) (device.Device, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch spec.Kind {
	case port.Interface:
		return h.amongInterfaces(func() (device.Device, error) { return h.openInterface(spec.Name) })
	case port.Vhost:
		return vhost.Open(h.Host, spec)
	case port.Memif:
		return h.memif.Open(h.Host, spec)
	case port.Packet:
		return h.amongInterfaces(func() (device.Device, error) { return h.openPacket(spec.Name) })
	case port.Tap:
		return h.amongInterfaces(func() (device.Device, error) { return h.tap.Open(spec) })
	case port.Null, port.Memory, port.Pcap:
		return h.virtual.Open(h.Host, spec)
	}
	return nil, fmt.Errorf("port %s has no device", spec)
}

// OpenLasting opens a tap that outlasts the port, and may be there already.
func (h *Host) OpenLasting(spec port.Spec, mac [6]byte) (device.Device, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.amongInterfaces(func() (device.Device, error) { return h.tap.OpenLasting(spec, mac) })
}

// CheckInterfaces refuses, without touching any, interfaces that cannot be ports or
// are named twice. judge has the last word on each one's error.
func (h *Host) CheckInterfaces(specs []port.Spec, judge func(port.Spec, error) error) error {
	specs = slices.DeleteFunc(slices.Clone(specs), func(s port.Spec) bool { return s.Kind != port.Interface && s.Kind != port.Packet })
	if len(specs) == 0 {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	_, err := h.amongInterfaces(func() (device.Device, error) {
		seen := map[int]bool{}
		for _, spec := range specs {
			index, err := h.interfaces.Check(spec.Name)
			if err == nil && seen[index] {
				err = fmt.Errorf("%s is another name of an interface that is a port already; name each once", spec.Name)
			}
			if seen[index], err = true, judge(spec, err); err != nil {
				return nil, err
			}
		}
		return nil, nil
	})
	return err
}

// amongInterfaces runs open in the host's network namespace.
func (h *Host) amongInterfaces(open func() (device.Device, error)) (d device.Device, err error) {
	err = h.AtHome(func() (err error) {
		if h.interfaces == nil {
			if h.interfaces, err = iface.Open(); err != nil {
				return err
			}
			h.xdp = xdp.NewDriver(h.Host, h.interfaces, h.expected)
			h.packet = afpacket.NewDriver(h.Host, h.interfaces)
		}
		d, err = open()
		return err
	})
	return d, err
}

// openInterface takes AF_XDP where that is correct, and else a packet socket.
func (h *Host) openInterface(name string) (device.Device, error) {
	facts, err := h.interfaces.Inspect(name)
	if err != nil {
		return nil, err
	}
	d, err := h.xdp.Open(facts)
	if !errors.Is(err, xdp.ErrUnfit) {
		return d, err
	}
	h.Options.Logger.Info("taking the packet path", "interface", facts.Name, "why", err.Error())
	return h.openPacket(name) // with fresh facts, since trying may have changed the interface
}

func (h *Host) openPacket(name string) (device.Device, error) {
	facts, err := h.interfaces.InspectWithoutXDP(name)
	if err != nil {
		return nil, err
	}
	return h.packet.Open(facts)
}

// Close may be called once every device is closed and every worker has stopped.
func (h *Host) Close() (err error) {
	if h.interfaces != nil {
		err = h.interfaces.Close()
	}
	return errors.Join(err, h.tap.Close(), h.Host.Close())
}
