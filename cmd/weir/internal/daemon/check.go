package daemon

import (
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"weir/ctrl/agent"
	"weir/ctrl/analyze"
)

// Check is the value of --check.
type Check string

// Set implements pflag.Value.
func (c *Check) Set(text string) error {
	if text != "off" && text != "warn" && text != "reject" {
		return fmt.Errorf("%q is not off, warn or reject", text)
	}
	*c = Check(text)
	return nil
}

func (c *Check) String() string { return string(*c) }

// Type implements pflag.Value.
func (*Check) Type() string { return "string" }

// screenRules checks rules from now on, if --check says so. Findings go to the
// log and, once it is stored in the result, to an agent's connections.
func (d *daemon) screenRules() *atomic.Pointer[agent.Agent] {
	audience := new(atomic.Pointer[agent.Agent])
	if d.Check != "warn" && d.Check != "reject" {
		return audience
	}
	allowed, unlogged := rate.NewLimiter(rate.Every(time.Second), 20), 0
	d.sw.SetScreen(analyze.NewGuard(fmt.Sprintf("%016x", d.dpid), d.Check == "reject", func(n *analyze.Notice) {
		if body, err := n.MarshalBinary(); err == nil && audience.Load() != nil {
			audience.Load().AnnounceFinding(body)
		}
		if unlogged += n.Skipped; !allowed.Allow() && n.Kind != "not-analysed" {
			unlogged++
			return
		}
		details := []any{"kind", n.Kind, "rule", n.Rules[0].Text, "finding", n.Message}
		if len(n.Rules) > 1 {
			details = append(details, "second", n.Rules[1].Text)
		}
		if unlogged > 0 {
			details, unlogged = append(details, "not_logged_before", unlogged), 0
		}
		d.logger.Warn("the check of a new rule has a finding", append(details, "refused", n.Refused)...)
	}))
	return audience
}
