package agent

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"weir/ctrl/internal/openflow"
	"weir/ctrl/target"
)

// RemoteConfig describes a controller or a listener that joins a running agent.
type RemoteConfig struct {
	Target target.Target
	Listen bool // accept connections, instead of making one
	// Service peers are like tools, and do not keep the switch from falling back. Others are controllers.
	Service    bool
	NoEvents   bool // its peers hear only replies, whatever they ask for
	TLS        *tls.Config
	Probe      time.Duration // 0: the agent's
	MaxBackoff time.Duration // between tries to connect; 0 gives 4 s
}

// Remote is a RemoteConfig in force.
type Remote struct {
	agent   *Agent
	config  RemoteConfig
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	lock   sync.Mutex
	status RemoteStatus
}

// RemoteStatus describes a Remote's connection, or its oldest if it has several.
type RemoteStatus struct {
	Connected             bool
	Master, Slave         bool
	LastError             error
	ConnectedAt, ClosedAt time.Time // zero if it never has
}

// Open starts to connect or to listen, until the Remote or the agent is closed.
func (a *Agent) Open(config RemoteConfig) (*Remote, error) {
	if err := config.Target.Check(config.TLS); err != nil {
		return nil, err
	}
	var listener net.Listener
	if config.Listen {
		var err error
		if listener, err = config.Target.Listen(config.TLS); err != nil {
			return nil, err
		}
	}
	config.Probe, config.MaxBackoff = cmp.Or(config.Probe, a.config.Probe), cmp.Or(config.MaxBackoff, maxBackoff)
	r := &Remote{agent: a, config: config}
	r.ctx, r.stop = context.WithCancel(a.ctx)
	if listener == nil {
		r.running.Go(r.stayConnected)
	} else {
		r.running.Go(func() {
			<-r.ctx.Done()
			listener.Close()
		})
		r.running.Go(func() {
			a.accept(r.ctx, listener, func(conn net.Conn, name string) error { return a.serve(conn, name, r) })
		})
	}
	a.running.Go(r.running.Wait)
	return r, nil
}

// Close ends the connections, and returns once the address is free.
func (r *Remote) Close() {
	r.stop()
	r.running.Wait()
}

// Status never waits for a peer.
func (r *Remote) Status() RemoteStatus {
	r.lock.Lock()
	status := r.status
	r.lock.Unlock()
	for _, p := range r.agent.peers.all() {
		if p.remote == r {
			role := p.currentRole()
			status.Connected, status.Master, status.Slave = true, role == openflow.RoleMaster, role == openflow.RoleSlave
			break
		}
	}
	return status
}

func (r *Remote) note(edit func(*RemoteStatus)) {
	r.lock.Lock()
	defer r.lock.Unlock()
	edit(&r.status)
}
