package remote

import (
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"weir/ctrl/client"
	"weir/ctrl/inspect"
	"weir/ctrl/target"
	"weir/dataplane/flow"
	"weir/dataplane/port"
)

const (
	// maxCrossings ends a trace that patch ports lead round in circles.
	maxCrossings = 32
	bridgeSuffix = ".mgmt"
)

// patch is one end of a pair of patch ports.
type patch struct {
	at     target.Target
	number uint32
	spec   port.Spec
}

// crossings takes a trace through patch ports. A port's peer is on the same
// switch, or on a bridge whose socket is in the same directory.
type crossings struct {
	*Session
	patches map[target.Target][]patch // of the switches that have been asked
	left    int
}

func (s *Session) traceAcross(in *flow.Arrival) (*inspect.Trace, error) {
	c := &crossings{Session: s, patches: map[target.Target][]patch{}, left: maxCrossings}
	return c.trace(s.target, in)
}

func (c *crossings) ask(at target.Target, question func(*client.Client) error) error {
	if at == c.target {
		return question(c.client)
	}
	other, err := client.Dial(c.ctx, at, client.Options{Timeout: c.timeout})
	if err != nil {
		return err
	}
	defer other.Close()
	return question(other)
}

func (c *crossings) trace(at target.Target, in *flow.Arrival) (t *inspect.Trace, err error) {
	if err := c.ask(at, func(sw *client.Client) (err error) { t, err = sw.Trace(in); return err }); err != nil {
		return nil, err
	}
	assume := in.Assume
	for _, step := range t.Steps {
		if len(assume) > 0 && strings.Contains(step.Text, " (assumed)") {
			assume = assume[1:]
		}
	}
	for i := range t.Outputs {
		out := &t.Outputs[i]
		peer, found := c.peerOf(at, out.Port)
		if !found {
			continue
		}
		frame, _ := hex.DecodeString(out.Frame) // a long trace leaves some out
		if c.left--; c.left < 0 || len(frame) == 0 {
			t.Cut = true
			continue
		}
		next := &flow.Arrival{InPort: peer.number, Frame: frame, Assume: assume}
		if out.Mark != 0 {
			next.State = flow.Match{flow.Exact(flow.PktMark, uint64(out.Mark))}
		}
		if out.Then, err = c.trace(peer.at, next); err != nil {
			return nil, fmt.Errorf("beyond the patch port %s: %w", peer.spec.Peer, err)
		}
		if out.Peer = peer.spec.Name; strings.HasSuffix(peer.at.Address, bridgeSuffix) {
			out.Bridge = strings.TrimSuffix(filepath.Base(peer.at.Address), bridgeSuffix)
		}
	}
	return t, nil
}

// patchesOf finds none on a switch that does not answer, such as one whose socket is left over.
func (c *crossings) patchesOf(at target.Target) []patch {
	if _, asked := c.patches[at]; !asked {
		c.patches[at] = nil
		_ = c.ask(at, func(sw *client.Client) error {
			sample, err := sw.Sample(0)
			for i := 0; err == nil && i < len(sample.Ports); i++ {
				if p := &sample.Ports[i]; p.Mode == "patch" {
					spec, _ := port.ParseSpec(p.Spec) // the switch has
					c.patches[at] = append(c.patches[at], patch{at, p.Number, spec})
				}
			}
			return err
		})
	}
	return c.patches[at]
}

func (c *crossings) peerOf(at target.Target, number string) (peer patch, found bool) {
	for _, near := range c.patchesOf(at) {
		if fmt.Sprint(near.number) != number {
			continue
		}
		for _, other := range append([]target.Target{at}, bridgesBeside(at)...) {
			for _, far := range c.patchesOf(other) {
				if far.spec.Name == near.spec.Peer && far.spec.Peer == near.spec.Name {
					return far, true
				}
			}
		}
	}
	return peer, false
}

func bridgesBeside(at target.Target) (all []target.Target) {
	if at.Network != "unix" || !strings.HasSuffix(at.Address, bridgeSuffix) {
		return nil
	}
	dir := filepath.Dir(at.Address)
	entries, _ := os.ReadDir(dir) // without them, the trace ends at the port
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), bridgeSuffix) {
			all = append(all, target.Target{Network: "unix", Address: filepath.Join(dir, entry.Name())})
		}
	}
	return all
}
