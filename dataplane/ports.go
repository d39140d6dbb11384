package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"sync"

	"weir/dataplane/flow"
	"weir/dataplane/internal/device"
	"weir/dataplane/internal/pipeline"
	"weir/dataplane/internal/tunnel"
	"weir/dataplane/port"
)

// openPort is a port of the switch. Only the writer may use its state. The rest
// never changes: a port that gets another device or mirror is a new openPort.
type openPort struct {
	spec    port.Spec
	device  device.Device // nil for a loopback or patch port
	patch   *pipeline.Patch
	mirrors []*device.Mirror
	account *account
	slots   []*device.Slot // for each worker
	senders []pipeline.Sender
	state   flow.Port
}

func checkPortCount(ports int) error {
	if ports > PortLimit {
		return fmt.Errorf("%d ports are over the limit of %d", ports, PortLimit)
	}
	return nil
}

// openPort opens a port's device, for the writer to put in its draft.
func (d *Dataplane) openPort(spec port.Spec, others []*openPort) (p *openPort, err error) {
	release, err := d.claim(spec)
	if err != nil {
		return nil, err
	}
	switch p = (&openPort{spec: spec}); {
	case spec.Kind.IsTunnel():
		p.device, err = d.openTunnel(spec, others)
	case spec.Kind == port.Patch:
		p.patch = &pipeline.Patch{Number: spec.Number, Seats: d.seats}
	case spec.Kind != port.Loopback:
		p.device, err = d.openDevice(spec)
	}
	if err != nil {
		release()
		return nil, err
	}
	p.account = d.accounts.open(len(d.engines))
	p.account.release = release
	d.accounts.attach(p.account, p.device)
	return p, nil
}

// openAttachment opens a device that is not a tunnel.
func (d *Dataplane) openAttachment(spec port.Spec) (device.Device, error) {
	switch {
	case spec.Kind != port.Tap || !d.isBridge():
		return d.host.Open(spec)
	case spec.Number == flow.PortLocal:
		return d.host.OpenLasting(spec, d.config.LocalMAC)
	}
	return d.host.OpenLasting(spec, [6]byte{})
}

// openDevice returns a stand-in for an interface that is missing and may be.
func (d *Dataplane) openDevice(spec port.Spec) (device.Device, error) {
	opened, err := d.openAttachment(spec)
	if !errors.Is(err, device.ErrNoInterface) {
		return opened, err
	}
	if err := refuseMissing(spec, err); err != nil {
		return nil, err
	}
	d.config.Logger.Warn("the port is absent until its interface appears", "port", spec.Number, "interface", spec.Name)
	return d.host.StandIn(spec.Name, device.Info{Name: spec.Name})
}

// refuseMissing returns err, unless it is about a missing interface that the port may wait for.
func refuseMissing(spec port.Spec, err error) error {
	switch {
	case !errors.Is(err, device.ErrNoInterface):
		return err
	case spec.Optional || spec.Known:
		return nil
	}
	spec.Optional = true
	return fmt.Errorf("%w; to wait for it, write %s", err, spec)
}

// openPorts looks at every interface before it takes any, and opens the ports with
// peers first, so that a slip resets no NIC and overwrites no capture file.
// Tunnels through other ports come last.
func (d *Dataplane) openPorts(specs []port.Spec) error {
	if err := d.host.CheckInterfaces(specs, refuseMissing); err != nil {
		return err
	}
	var withPeer, without, carried []port.Spec
	for _, spec := range specs {
		switch underlay, err := underlayOf(spec, specs); {
		case err != nil:
			return err
		case underlay != tunnel.Host:
			carried = append(carried, spec)
		case spec.HasPeer():
			withPeer = append(withPeer, spec)
		default:
			without = append(without, spec)
		}
	}
	for _, spec := range slices.Concat(withPeer, without, carried) {
		p, err := d.openPort(spec, d.writer.ports)
		if err != nil {
			return err
		}
		d.writer.putPort(p)
	}
	return nil
}

// putPort drafts a new port, or a new version of one, which keeps its settings.
func (w *Writer) putPort(p *openPort) {
	for i := 0; i < len(w.d.workers) && p.device != nil; i++ {
		slot := w.d.workers[i].NewSlot(p.spec.Number, p.queue(i))
		if w.d.isBridge() {
			slot.To = bridgeForwarder{w.d.workers[i], w.d}
		}
		p.slots, p.senders = append(p.slots, slot), append(p.senders, slot)
	}
	p.senders = append(p.senders, directPort{w.d.direct, w.d.id, p.spec.Number})
	if i, found := slices.BinarySearchFunc(w.ports, p.spec.Number, byNumber); found {
		reopened := p.device != w.ports[i].device
		if p.state, w.ports[i] = w.ports[i].state, p; reopened && p.state.Config&flow.PortDown != 0 {
			p.setDown(true)
		}
	} else {
		w.ports = slices.Insert(w.ports, i, p)
	}
	w.followUnderlay(p)
	w.setPortState(p, p.describe())
}

func byNumber(p *openPort, number uint32) int { return cmp.Compare(p.spec.Number, number) }

func (p *openPort) info() device.Info {
	if p.device != nil {
		return p.device.Info()
	}
	if p.patch != nil {
		h := crc32.ChecksumIEEE([]byte(p.spec.Name))
		return device.Info{Name: p.spec.Name, MAC: [6]byte{0x02, 1, byte(h >> 24), byte(h >> 16), byte(h >> 8), byte(h)}, LinkUp: true, Mode: "patch"}
	}
	n := p.spec.Number
	return device.Info{Name: fmt.Sprint("loopback", n), MAC: [6]byte{0x02, 4: byte(n >> 8), 5: byte(n)}, LinkUp: true, Mode: "loopback"}
}

func (p *openPort) describe() flow.Port {
	info := p.info()
	return flow.Port{Number: p.spec.Number, Name: info.Name, MAC: info.MAC, Config: p.state.Config, LinkUp: info.LinkUp, Mbps: info.Mbps}
}

// Ports returns the draft's ports, by number.
func (w *Writer) Ports() []flow.Port {
	ports := make([]flow.Port, len(w.ports))
	for i, p := range w.ports {
		ports[i] = p.state
	}
	return ports
}

// RefreshPorts brings the ports' links and addresses into the draft, and returns the ports that changed.
func (w *Writer) RefreshPorts() (changed []flow.Port) {
	for _, p := range w.ports {
		w.followUnderlay(p)
		if now := p.describe(); now != p.state {
			w.setPortState(p, now)
			changed = append(changed, now)
		}
	}
	return changed
}

// SetPortConfig replaces a port's settings.
func (w *Writer) SetPortConfig(number uint32, config flow.PortConfig) {
	if i, found := slices.BinarySearchFunc(w.ports, number, byNumber); found {
		state := w.ports[i].state
		if (state.Config^config)&flow.PortDown != 0 {
			w.ports[i].setDown(config&flow.PortDown != 0)
		}
		state.Config = config
		w.setPortState(w.ports[i], state)
	}
}

// setDown lets a device that has a carrier drop it, so that its neighbour stops using the link.
func (p *openPort) setDown(down bool) {
	if d, ok := p.device.(interface{ SetDown(bool) }); ok {
		d.SetDown(down)
	}
}

func (w *Writer) setPortState(p *openPort, state flow.Port) {
	if p.state.Live() && !state.Live() {
		w.d.stations.Forget(state.Number)
	}
	p.state, w.portsChanged = state, true
}

func (w *Writer) pipelinePorts() *pipeline.Ports {
	ports := make([]pipeline.Port, len(w.ports))
	for i, p := range w.ports {
		ports[i] = pipeline.Port{Port: p.state, Loopback: p.spec.Kind == port.Loopback, Patch: p.patch, Senders: p.senders, Counters: p.account.counters}
	}
	return pipeline.NewPorts(ports)
}

// sideBySide is for closing ports, of which many wait out the kernel's grace periods.
func sideBySide(ports []*openPort, closeOne func(*openPort) error) error {
	const atOnce = 128 // each ties up a thread
	errs, turns := make([]error, len(ports)), make(chan struct{}, atOnce)
	var closing sync.WaitGroup
	for i, p := range ports {
		turns <- struct{}{}
		closing.Go(func() {
			errs[i] = closeOne(p)
			<-turns
		})
	}
	closing.Wait()
	return errors.Join(errs...)
}

func (w *Writer) close() error {
	return sideBySide(w.ports, func(p *openPort) error {
		defer p.account.release()
		if p.device == nil {
			return nil
		}
		return p.device.Close()
	})
}

// watchPorts passes on the devices' changes to every switch, and notices the end of finite inputs.
func (d *Dataplane) watchPorts() {
	for drained := false; ; {
		if !drained && d.inputsEnded() && !d.portsEdited.Load() {
			drained = true
			close(d.drained)
		}
		select {
		case <-d.host.Changes():
			for _, each := range d.duty.Load().switches {
				signal(each.portChanges)
				signal(each.bonds.changes)
			}
		case <-d.host.Faults():
			for _, each := range d.duty.Load().switches {
				signal(each.faults)
			}
		case <-d.closing:
			return
		}
	}
}

func (d *Dataplane) inputsEnded() (ended bool) {
	for _, p := range d.current.Load().ports {
		if p.device == nil {
			continue
		}
		switch p.device.Input() {
		case device.Endless, device.Remaining:
			return false
		case device.Exhausted:
			ended = true
		case device.NoInput:
		}
	}
	return ended
}
