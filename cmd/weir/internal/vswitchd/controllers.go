package vswitchd

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"weir/cmd/weir/internal/ovsdb"
	"weir/ctrl/agent"
	"weir/ctrl/target"
)

const (
	allVersions = agent.OpenFlow10 | agent.OpenFlow13 | agent.OpenFlow14 | agent.OpenFlow15
	// managementProbe gives a tool on the bridge's socket a minute of silence, as the agent stretches it.
	managementProbe = 10 * time.Second
	never           = 365 * 24 * time.Hour
	defaultBackoff  = 8 * time.Second
	// A standalone bridge falls back after this many probe intervals without a controller.
	fallbackProbes = 3
)

// serving is what an agent cannot change without closing its connections.
type serving struct {
	dpid        uint64
	versions    agent.Versions
	description agent.Description
}

func (b *bridge) socket(suffix string) target.Target {
	return target.Target{Network: "unix", Address: inRunDir(b.name + suffix)}
}

func (b *bridge) serve() error {
	config := b.row.Get("other_config")
	s := serving{dpid: b.dpid, description: agent.Description{Datapath: config.Get("dp-desc"), Serial: config.Get("dp-sn")}}
	for _, name := range ovsdb.Members[string](b.row.Get("protocols")) {
		version, err := agent.ParseVersions(name)
		if s.versions |= version; err != nil {
			b.note(fmt.Errorf("weir lacks %s", name))
		}
	}
	if s.versions == 0 && b.row.Get("protocols").Len() > 0 {
		b.note(errors.New("it offers every version that weir has, since protocols names none of them"))
	}
	if s.versions = cmp.Or(s.versions, allVersions); s == b.serving && b.sw.Agent != nil {
		return nil
	}
	b.serving = s
	clear(b.remotes)
	return b.sw.Serve(agent.Config{
		DatapathID: s.dpid, Versions: s.versions, Description: s.description, Probe: managementProbe, LenientBundles: true,
		Listeners: []target.Target{b.socket(".mgmt")}, Snoops: []target.Target{b.socket(".snoop")},
	})
}

// controller is a row of the Controller table, and its connection.
type controller struct {
	wanted  controllerSettings
	remote  *agent.Remote // nil after a failure
	failure failure
}

type controllerSettings struct {
	target            string
	primary, noEvents bool
	probe, backoff    time.Duration
	keys              target.Credentials
	keysChanged       int64 // so that files which are replaced take effect
}

func isPassive(text string) bool { return strings.HasPrefix(text, "p") }

func isPrimary(row *ovsdb.Row) bool {
	kind := row.Get("type").Text()
	return kind == "primary" || kind == "" && !isPassive(row.Get("target").Text())
}

func (b *bridge) settingsOf(row *ovsdb.Row) controllerSettings {
	s := controllerSettings{target: row.Get("target").Text(), primary: isPrimary(row), probe: agent.DefaultProbe}
	milliseconds := func(v ovsdb.Value) time.Duration {
		return time.Duration(min(v.Int(), never.Milliseconds())) * time.Millisecond
	}
	if probe := row.Get("inactivity_probe"); probe.Len() > 0 {
		s.probe = max(cmp.Or(milliseconds(probe), never), time.Second)
	}
	s.noEvents = row.Get("enable_async_messages").Equal(ovsdb.Set(false))
	s.backoff = cmp.Or(milliseconds(row.Get("max_backoff")), defaultBackoff)
	if ssl := b.d.db.One(b.d.root.Get("ssl"), "SSL"); strings.HasPrefix(strings.TrimPrefix(s.target, "p"), "ssl:") {
		s.keys = target.Credentials{PrivateKey: ssl.Get("private_key").Text(), Certificate: ssl.Get("certificate").Text(), CACert: ssl.Get("ca_cert").Text()}
		for _, path := range []string{s.keys.PrivateKey, s.keys.Certificate, s.keys.CACert} {
			if info, err := os.Stat(path); err == nil {
				s.keysChanged += info.ModTime().UnixNano()
			}
		}
		b.d.noteLacks("SSL", "SSL", ssl)
	}
	return s
}

// configureControllers leaves alone each connection whose row says what it did.
func (b *bridge) configureControllers(restoring bool) {
	rows, wanted := b.d.db.Follow(b.row.Get("controller"), "Controller"), map[ovsdb.UUID]controllerSettings{}
	if restoring {
		rows = nil
	}
	probe := time.Duration(0)
	for _, row := range rows {
		s := b.settingsOf(row)
		if wanted[row.ID] = s; s.primary && s.probe != never {
			probe = max(probe, s.probe)
		}
	}
	for id, c := range b.remotes {
		if c.wanted == wanted[id] && (c.remote != nil || c.failure.isFresh()) {
			continue
		}
		delete(b.remotes, id)
		if heir := b.heirOf(c, wanted); heir != "" {
			b.remotes[heir] = c
		} else if c.remote != nil {
			c.remote.Close()
		}
	}
	for _, row := range rows {
		c, subject := b.remotes[row.ID], "bridge "+b.name+", controller "+wanted[row.ID].target
		if c == nil {
			c = &controller{wanted: wanted[row.ID], failure: failure{at: time.Now()}}
			c.remote, c.failure.err = b.connect(c.wanted)
			b.remotes[row.ID] = c
		}
		if b.d.noteLacks(subject, "Controller", row); c.failure.err != nil {
			b.d.notes.add(subject, c.failure.err.Error())
		}
	}
	control := b.wantedControl()
	b.sw.Agent.SetFallback(control.hasController && !control.secure && !restoring, fallbackProbes*cmp.Or(probe, agent.DefaultProbe))
}

// heirOf finds a new row that says the same, since ovs-vsctl set-controller replaces every row.
func (b *bridge) heirOf(c *controller, wanted map[ovsdb.UUID]controllerSettings) ovsdb.UUID {
	for id, s := range wanted {
		if s == c.wanted && b.remotes[id] == nil && c.remote != nil {
			return id
		}
	}
	return ""
}

func (b *bridge) connect(s controllerSettings) (_ *agent.Remote, err error) {
	c := agent.RemoteConfig{Listen: isPassive(s.target), Service: !s.primary, NoEvents: s.noEvents, Probe: s.probe, MaxBackoff: s.backoff}
	text, parse := s.target, target.Parse
	method, rest, _ := strings.Cut(text, ":")
	if c.Listen {
		parse = target.ParseListener
	}
	switch path := filepath.Clean(inRunDir(rest)); {
	case method == "unix" || method == "punix":
		// Whoever can write the database must not reach, or replace, just any socket of the host.
		if own := inRunDir(b.name + "."); filepath.Dir(path) != filepath.Dir(own) || c.Listen && !strings.HasPrefix(path, own) {
			return nil, fmt.Errorf("a socket must be in %s, and one to listen on must start with %s", RunDir(), own)
		}
		text = method + ":" + path
	case c.Listen && !strings.Contains(rest, ":"):
		text += ":0.0.0.0" // as the schema says; weir's own default is loopback
	}
	if c.Target, err = parse(text); err != nil {
		return nil, err
	}
	if c.Target.TLS {
		if c.TLS, err = loadKeys(s.keys); err != nil {
			return nil, err
		}
	}
	return b.sw.Agent.Open(c)
}

func loadKeys(keys target.Credentials) (*tls.Config, error) {
	if keys.PrivateKey == "" || keys.Certificate == "" || keys.CACert == "" {
		return nil, errors.New("it needs a key and two certificates; give them with ovs-vsctl set-ssl")
	}
	return keys.Load()
}

// columns returns the status. Its times are as of the last statistics, so that they cause no writes of their own.
func (c *controller) columns(now time.Time) map[string]ovsdb.Value {
	s, status, role := agent.RemoteStatus{LastError: c.failure.err}, map[string]string{"state": "VOID"}, ""
	if c.remote != nil {
		s, status["state"] = c.remote.Status(), "BACKOFF"
	}
	switch {
	case s.Connected:
		status["state"], role = "ACTIVE", "other"
	case isPassive(c.wanted.target) && c.remote != nil:
		clear(status)
	}
	if s.Master {
		role = "master"
	} else if s.Slave {
		role = "slave"
	}
	if errno, ok := errors.AsType[syscall.Errno](s.LastError); ok {
		status["last_error"] = strings.ToUpper(errno.Error()[:1]) + errno.Error()[1:]
	} else if s.LastError != nil {
		status["last_error"] = s.LastError.Error()
	}
	for key, at := range map[string]time.Time{"sec_since_connect": s.ConnectedAt, "sec_since_disconnect": s.ClosedAt} {
		if !at.IsZero() && len(status) > 0 {
			status[key] = strconv.Itoa(int(max(now.Sub(at), 0) / time.Second))
		}
	}
	return map[string]ovsdb.Value{"is_connected": ovsdb.Set(s.Connected), "role": ovsdb.Optional(role), "status": ovsdb.Map(status)}
}
