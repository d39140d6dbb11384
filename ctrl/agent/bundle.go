package agent

import (
	"errors"
	"maps"
	"time"

	"weir/ctrl"
	"weir/ctrl/internal/openflow"
	"weir/dataplane/flow"
)

// bundle is a transaction that a peer is putting together.
//
// Once a message for it has been refused it is spoiled: it holds nothing and
// cannot commit. Peers send the commit without waiting for errors, and would
// otherwise get a part of what they meant.
type bundle struct {
	flags    uint16
	messages spool // the changes
	packets  spool // the packet-outs
	used     time.Time
	closed   bool
	spoiled  bool
	expired  bool
}

func (p *peer) spoil(b *bundle) {
	size := b.messages.size + b.packets.size
	p.bundleBytes -= size
	p.agent.bundleBytes.used.Add(-int64(size))
	b.messages.free()
	b.packets.free()
	b.spoiled = true
}

func (p *peer) spoilBundles() {
	for _, b := range p.bundles {
		p.spoil(b)
	}
}

func (p *peer) dropBundle(id uint32) {
	if b := p.bundles[id]; b != nil {
		p.spoil(b)
		delete(p.bundles, id)
	}
}

func (p *peer) dropBundles() {
	p.spoilBundles()
	clear(p.bundles)
}

func (p *peer) expireBundles() {
	limit := p.agent.limits.bundleIdle
	for id, b := range p.bundles {
		if !b.expired && time.Since(b.used) > limit {
			p.spoil(b)
			b.expired = true
			request := p.encode(0, &openflow.BundleControl{ID: id, Op: openflow.BundleOpen, Flags: b.flags})
			p.refuse(request, flow.Errorf(openflow.BundleTimeout, "bundle %d was idle for %v", id, limit))
		}
	}
}

func (p *peer) openBundle(id uint32, flags uint16) (*bundle, error) {
	limit := p.agent.limits.bundles
	if len(p.bundles) >= limit {
		maps.DeleteFunc(p.bundles, func(_ uint32, b *bundle) bool { return b.expired })
	}
	switch {
	case flags&^(openflow.BundleAtomic|openflow.BundleOrdered) != 0:
		return nil, flow.Errorf(openflow.BadBundleFlags, "bundle flags %#x are unknown", flags)
	case len(p.bundles) >= limit:
		return nil, flow.Errorf(openflow.OutOfBundles, "a connection can have %d bundles open", limit)
	}
	p.bundles[id] = &bundle{flags: flags, used: time.Now()}
	return p.bundles[id], nil
}

func (p *peer) controlBundle(xid uint32, m *openflow.BundleControl) error {
	if m.Op%2 != 0 || m.Op > openflow.BundleDiscard {
		return flow.Errorf(openflow.BadBundleType, "%d is not a bundle request", m.Op)
	}
	err := p.runBundleOp(xid, m)
	if err != nil || m.Op >= openflow.BundleCommit {
		p.dropBundle(m.ID)
	}
	if err != nil {
		return err
	}
	return p.reply(xid, &openflow.BundleControl{ID: m.ID, Op: m.Op + 1, Flags: m.Flags})
}

func (p *peer) runBundleOp(xid uint32, m *openflow.BundleControl) error {
	b := p.bundles[m.ID]
	if err := p.mayWrite(); err != nil && m.Op != openflow.BundleDiscard {
		return err
	}
	switch {
	case m.Op == openflow.BundleOpen && b != nil && !b.expired:
		return flow.Errorf(openflow.BadBundleID, "bundle %d was open already, and is now discarded", m.ID)
	case m.Op == openflow.BundleOpen:
		_, err := p.openBundle(m.ID, m.Flags)
		return err
	case b == nil:
		return flow.Errorf(openflow.BadBundleID, "bundle %d is not open", m.ID)
	case m.Op == openflow.BundleDiscard:
		return nil
	case b.expired:
		return flow.Errorf(openflow.BundleTimeout, "bundle %d has timed out", m.ID)
	case m.Flags != b.flags:
		return flow.Errorf(openflow.BadBundleFlags, "bundle %d has flags %#x, not %#x", m.ID, b.flags, m.Flags)
	case m.Op == openflow.BundleClose && b.closed:
		return flow.Errorf(openflow.BundleClosed, "bundle %d is closed already", m.ID)
	case m.Op == openflow.BundleClose:
		b.closed, b.used = true, time.Now()
		return nil
	case b.spoiled:
		return messageFailed(m.ID)
	}
	return p.commit(xid, m.ID, b)
}

func messageFailed(id uint32) error {
	return flow.Errorf(openflow.BundleFailed, "a message of bundle %d was refused, so none took effect", id)
}

func (p *peer) addToBundle(xid uint32, m *openflow.BundleAdd) (err error) {
	b := p.bundles[m.ID]
	if b == nil {
		if b, err = p.openBundle(m.ID, m.Flags); err != nil {
			return err
		}
	}
	b.used = time.Now()
	err = p.checkBundled(xid, m, b)
	if err != nil && p.agent.config.LenientBundles && !p.exact && !b.closed && m.Flags == b.flags {
		return err
	}
	if err == nil && !b.spoiled {
		err = p.keep(b, m.Message)
	}
	if err != nil {
		p.spoil(b)
	}
	return err
}

func (p *peer) checkBundled(xid uint32, m *openflow.BundleAdd, b *bundle) error {
	switch h := openflow.HeaderOf(m.Message); {
	case b.closed:
		return flow.Errorf(openflow.BundleClosed, "bundle %d is closed", m.ID)
	case m.Flags != b.flags:
		return flow.Errorf(openflow.BadBundleFlags, "bundle %d has flags %#x, not %#x", m.ID, b.flags, m.Flags)
	case h.Version != p.version:
		return flow.Errorf(openflow.BadVersion, "the bundled message has version %d, not %d", h.Version, p.version)
	case h.XID != xid:
		return flow.Errorf(openflow.BadBundledXID, "the bundled message has xid %d, not %d", h.XID, xid)
	case h.Type != openflow.TypeMultipartRequest && h.Type != openflow.TypeExperimenter && h.Type != openflow.TypePacketOut && !h.Type.IsMod():
		return flow.Errorf(openflow.CannotBundle, "messages of type %d cannot be bundled", h.Type)
	}
	if err := p.mayWrite(); err != nil {
		return err
	}
	if isPacketOut(m.Message) {
		out, err := p.readPacketOut(m.Message)
		if err != nil {
			return err
		}
		return out.Validate()
	}
	_, err := p.readChange(m.Message)
	return err
}

func isPacketOut(raw []byte) bool { return openflow.HeaderOf(raw).Type == openflow.TypePacketOut }

func (p *peer) readPacketOut(raw []byte) (*flow.PacketOut, error) {
	m, err := p.decoder.Decode(raw)
	out, _ := m.(*openflow.PacketOut)
	return (*flow.PacketOut)(out), err
}

func (p *peer) keep(b *bundle, message []byte) error {
	a, size := p.agent, len(message)
	if p.bundleBytes+size > a.bundleBytes.limit() {
		return flow.Errorf(openflow.BundleTooLong, "bundles can hold %d MiB on one connection and %d MiB on all", a.bundleBytes.each>>20, a.bundleBytes.all>>20)
	}
	into := &b.messages
	if isPacketOut(message) {
		into = &b.packets
	}
	if err := into.add(message); err != nil {
		return flow.Errorf(flow.TableFull, "the switch is out of memory for the bundle: %v", err)
	}
	p.bundleBytes += size
	a.bundleBytes.used.Add(int64(size))
	return nil
}

const smallBundle = 256 << 10 // bytes

// applyBundle decodes a small bundle whole, so that it can pass a large one.
func (p *peer) applyBundle(from ctrl.Sender, b *bundle) error {
	if b.messages.size > smallBundle {
		return from.ApplySeq(func(yield func(flow.Change, error) bool) {
			for raw := range b.messages.all {
				p.decoder.Reset()
				if !yield(p.decoder.Change(raw)) {
					return
				}
			}
		})
	}
	var changes []flow.Change
	for raw := range b.messages.all {
		change, err := p.decoder.Change(raw)
		if err != nil {
			return err
		}
		changes = append(changes, change)
	}
	return from.Apply(changes...)
}

// commit applies a bundle's changes, and then runs its packet-outs. If a message fails, it first sends that one's error.
func (p *peer) commit(xid, id uint32, b *bundle) error {
	err := p.applyBundle(p.agent.sw.From(&origin{p, func(int) uint32 { return xid }}), b)
	if refused, ok := errors.AsType[*ctrl.ChangeError](err); ok { // a screen may refuse any, once all are read
		index := 0
		for raw := range b.messages.all {
			if index == refused.Index {
				p.refuse(raw, err)
				break
			}
			index++
		}
		return messageFailed(id)
	}
	if err != nil { // of the whole, such as a full disk
		return flow.Errorf(openflow.BundleFailed, "%v", err)
	}
	for raw := range b.messages.all {
		p.forward(raw)
	}
	for raw := range b.packets.all {
		p.decoder.Reset()
		out, err := p.readPacketOut(raw)
		if err == nil {
			err = p.agent.sw.PacketOut(out)
		}
		p.refuse(raw, err)
	}
	return nil
}
