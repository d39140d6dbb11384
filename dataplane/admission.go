package dataplane

import (
	"cmp"
	"fmt"
	"os"

	"weir/dataplane/flow"
	"weir/dataplane/port"
)

// admission is what a switch's ports leave to new ones.
type admission struct {
	byNumber     map[uint32]*openPort
	byPeer       map[string]*openPort
	byName       map[string]*openPort // of those with peers
	besidesLocal int
}

func newAdmission(ports []*openPort) *admission {
	a := &admission{byNumber: map[uint32]*openPort{}, byPeer: map[string]*openPort{}, byName: map[string]*openPort{}}
	for _, p := range ports {
		a.add(p)
	}
	return a
}

func (a *admission) add(p *openPort) {
	if a.byNumber[p.spec.Number] = p; p.spec.Number != flow.PortLocal {
		a.besidesLocal++
	}
	if p.spec.HasPeer() || p.spec.Kind.IsTunnel() {
		a.byPeer[p.spec.Identity()] = p
	}
	if p.spec.HasPeer() && p.spec.Name != "" {
		a.byName[p.info().Name] = p
	}
}

// admit numbers a spec, or says why it cannot join the others.
func (a *admission) admit(spec port.Spec) (port.Spec, error) {
	identity := spec.Identity()
	switch twin := cmp.Or(a.byPeer[identity], a.byName[spec.Name]); {
	case a.byNumber[spec.Number] != nil:
		return spec, fmt.Errorf("port %d is taken by %s", spec.Number, a.byNumber[spec.Number].info().Name)
	case spec.Kind.IsTunnel() && a.byPeer[identity] != nil:
		return spec, fmt.Errorf("%s is port %d already", identity, twin.spec.Number)
	case spec.HasPeer() && twin != nil:
		return spec, fmt.Errorf("%s is port %d already", cmp.Or(spec.Name, spec.Path), twin.spec.Number)
	}
	// Opening or reading a pipe or a terminal could wait for ever, and hold up every other change.
	for _, path := range []string{spec.In, spec.Out} {
		if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() && path != os.DevNull {
			return spec, fmt.Errorf("%s is not a regular file, which a port added at run time needs", path)
		}
	}
	if err := checkPortCount(a.besidesLocal + 1); err != nil {
		return spec, err
	}
	specs, err := port.AssignNumbers([]port.Spec{spec}, func(number uint32) bool { return a.byNumber[number] != nil })
	if err != nil {
		return spec, err
	}
	return specs[0], nil
}
