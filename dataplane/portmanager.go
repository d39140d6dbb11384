package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"weir/dataplane/flow"
	"weir/dataplane/internal/device"
	"weir/dataplane/internal/device/kinds"
	"weir/dataplane/port"
)

// After an interface fails to open again, the wait for the next try doubles from the first to the last.
const firstRetry, lastRetry = 500 * time.Millisecond, 8 * time.Second

var errNoWriter = errors.New("the switch is closed")

// PortManager changes a running dataplane's ports. Opening and closing a device
// can take seconds, so that is done on the caller's goroutine, and the writer
// only swaps the result in. Any goroutine but the writer's may use it.
type PortManager struct {
	d      *Dataplane
	commit func(edit func()) bool

	lock     sync.Mutex // one change at a time
	captures int
	retries  map[*account]retry
}

type retry struct {
	at   time.Time
	wait time.Duration
	err  string
}

// ManagePorts returns a manager; make only one, and stop using it before Close.
// commit must run edit, which publishes, as the writer, or else report false.
func (d *Dataplane) ManagePorts(commit func(edit func()) bool) *PortManager {
	return &PortManager{d: d, commit: commit, retries: map[*account]retry{}}
}

// publish commits an edit. It keeps the writer until every worker has the new
// queues, so that nobody hears of a port before it is polled.
func (m *PortManager) publish(edit func(*Writer)) error {
	if !m.commit(func() {
		edit(m.d.writer)
		m.d.writer.Publish()
		m.d.awaitDuty()
	}) {
		return errNoWriter
	}
	return nil
}

func (m *PortManager) put(p *openPort) error { return m.publish(func(w *Writer) { w.putPort(p) }) }

func (m *PortManager) find(number uint32) (*openPort, error) {
	ports := m.d.current.Load().ports
	i, found := slices.BinarySearchFunc(ports, number, byNumber)
	if !found {
		return nil, fmt.Errorf("there is no port %d", number)
	}
	return ports[i], nil
}

// Add opens a port, and returns its number once the workers poll it.
func (m *PortManager) Add(spec port.Spec) (uint32, error) {
	numbers, errs := m.AddAll([]port.Spec{spec})
	return numbers[0], errs[0]
}

// AddAll is Add for each spec, with one publish for all that open. It is for weir's own use.
func (m *PortManager) AddAll(specs []port.Spec) (numbers []uint32, errs []error) {
	m.lock.Lock()
	defer m.lock.Unlock()
	numbers, errs = make([]uint32, len(specs)), make([]error, len(specs))
	all, opened := slices.Clone(m.d.current.Load().ports), make([]*openPort, len(specs))
	others := newAdmission(all)
	for i, spec := range specs {
		if spec, errs[i] = others.admit(spec); errs[i] == nil {
			opened[i], errs[i] = m.d.openPort(spec, all)
		}
		if errs[i] == nil {
			all = append(all, opened[i])
			others.add(opened[i])
		}
	}
	if !slices.Contains(errs, nil) {
		return numbers, errs
	}
	m.d.portsEdited.Store(true)
	err := m.publish(func(w *Writer) {
		for _, p := range opened {
			if p != nil {
				w.putPort(p)
			}
		}
	})
	for i, p := range opened {
		if p != nil && err != nil {
			errs[i] = errors.Join(err, m.close(p))
		} else if p != nil {
			numbers[i] = p.spec.Number
			if info := p.info(); info.Stale || info.Mode == device.Absent {
				m.d.host.Fault() // again: Mend may have looked before it could find the port
			}
		}
	}
	return numbers, errs
}

// Remove closes a port. Rules that name it stay, and its drops stay in the totals.
func (m *PortManager) Remove(number uint32) error { return m.RemoveAll([]uint32{number}) }

// RemoveAll is Remove for each number, with one publish. It is for weir's own use.
func (m *PortManager) RemoveAll(numbers []uint32) (refused error) {
	m.lock.Lock()
	defer m.lock.Unlock()
	leaving := map[uint32]*openPort{}
	for _, number := range numbers {
		p, err := m.find(number)
		if number == flow.PortLocal {
			err = errors.New("LOCAL is part of the switch, and cannot be removed")
		}
		if err = cmp.Or(err, checkCarriesNoTunnel(number, m.d.current.Load().ports)); err == nil {
			leaving[number] = p
		}
		refused = errors.Join(refused, err)
	}
	if len(leaving) == 0 {
		return refused
	}
	m.d.portsEdited.Store(true)
	if err := m.publish(func(w *Writer) {
		w.ports, w.portsChanged = slices.DeleteFunc(w.ports, func(p *openPort) bool { return leaving[p.spec.Number] != nil }), true
	}); err != nil {
		return err
	}
	m.d.stations.ForgetWhere(func(number uint32) bool { return leaving[number] != nil })
	for _, p := range leaving {
		delete(m.retries, p.account)
	}
	return errors.Join(refused, sideBySide(slices.Collect(maps.Values(leaving)), func(p *openPort) error {
		if err := m.close(p); err != nil {
			return fmt.Errorf("port %d is removed, but: %w", p.spec.Number, err)
		}
		return nil
	}))
}

func (m *PortManager) close(p *openPort) error {
	defer p.account.release()
	defer m.d.accounts.close(p.account)
	p.account.removed.Store(true)
	return m.d.accounts.retire(p.account, p.device)
}

// Mend opens interfaces again that were deleted and have come back, until stop is closed.
func (m *PortManager) Mend(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-m.d.faults:
		}
		for _, p := range m.d.current.Load().ports {
			if err := m.mend(p.spec.Number); errors.Is(err, errNoWriter) {
				return
			} else if err != nil {
				m.d.config.Logger.Warn("cannot open the port again", "port", p.spec.Number, "error", err)
			}
		}
	}
}

// mend returns an error only if it is not the same as last time.
func (m *PortManager) mend(number uint32) error {
	m.lock.Lock()
	defer m.lock.Unlock()
	p, _ := m.find(number)
	if p == nil { // it has just been removed
		return nil
	}
	if info := p.info(); info.Stale {
		standIn, err := m.d.host.StandIn(p.spec.Name, info)
		if err != nil {
			return err
		}
		return m.replace(p, standIn) // which brings a fault, and so the next step
	}
	last, failed := m.retries[p.account]
	if time.Now().Before(last.at) || !kinds.Sighted(p.device) && !failed {
		return nil
	}
	opened, err := m.d.openAttachment(p.spec)
	switch {
	case errors.Is(err, device.ErrNoInterface):
		delete(m.retries, p.account)
		return nil
	case err == nil:
		delete(m.retries, p.account)
		return m.replace(p, opened)
	}
	wait := min(max(2*last.wait, firstRetry), lastRetry)
	m.retries[p.account] = retry{time.Now().Add(wait), wait, err.Error()}
	if time.AfterFunc(wait, m.d.host.Fault); err.Error() == last.err {
		return nil
	}
	return err
}

// replace gives a port another device, and closes the one that it had.
func (m *PortManager) replace(p *openPort, next device.Device) error {
	defer m.d.host.Changed() // for the tunnels that it carries
	m.d.accounts.attach(p.account, next)
	if err := m.put(&openPort{spec: p.spec, device: next, mirrors: p.mirrors, account: p.account}); err != nil {
		return errors.Join(err, m.d.accounts.retire(p.account, next))
	}
	return m.d.accounts.retire(p.account, p.device)
}
