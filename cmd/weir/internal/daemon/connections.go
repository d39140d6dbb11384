package daemon

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"weir/dataplane"
	"weir/dataplane/conns"
)

// Connections are the flags of the connection tracker.
type Connections struct {
	Max              int
	Limits, Timeouts []string
}

func (o *Connections) parse(c *dataplane.Config) error {
	if c.MaxConnections = o.Max; o.Max < 1 || o.Max > conns.MaxLimit {
		return fmt.Errorf("--max-conns %d: give 1 to %d", o.Max, conns.MaxLimit)
	}
	for _, text := range o.Limits {
		if err := setLimit(&c.ConnectionPolicy, text); err != nil {
			return fmt.Errorf("--conn-limit %.60q: %w", text, err)
		}
	}
	for _, text := range o.Timeouts {
		if err := setTimeouts(&c.ConnectionPolicy, text); err != nil {
			return fmt.Errorf("--conn-timeout %.60q: %w", text, err)
		}
	}
	return nil
}

// setLimit reads [ZONE=]N into a policy. Without a zone it bounds each that has no limit of its own.
func setLimit(p *conns.Policy, text string) error {
	return changeZone(p, text, "=", func(z *conns.Zone, value string) (err error) {
		if z.Limit, err = strconv.Atoi(value); err != nil || z.Limit < 1 || z.Limit > conns.MaxLimit {
			return fmt.Errorf("give [ZONE=]N, with N from 1 to %d", conns.MaxLimit)
		}
		return nil
	})
}

// setTimeouts reads [ZONE:]NAME=TIME,... into a policy. A time is seconds, or has a unit.
func setTimeouts(p *conns.Policy, text string) error {
	var names []string
	byName := map[string]conns.Timeout{}
	for t := range conns.Timeout(len(conns.Timeouts{})) {
		names, byName[t.String()] = append(names, t.String()), t
	}
	return changeZone(p, text, ":", func(z *conns.Zone, settings string) error {
		for setting := range strings.SplitSeq(settings, ",") {
			name, value, _ := strings.Cut(strings.TrimSpace(setting), "=")
			t, known := byName[strings.ReplaceAll(name, "-", "_")]
			if !known {
				return fmt.Errorf("give [ZONE:]NAME=TIME, where NAME is one of %s", strings.Join(names, ", "))
			}
			if _, err := strconv.Atoi(value); err == nil {
				value += "s"
			}
			var err error
			if z.Timeouts[t], err = time.ParseDuration(value); err != nil || z.Timeouts[t] == 0 {
				return fmt.Errorf("%s needs a time of at least a second, such as 90 or 2h", name)
			}
		}
		return nil
	})
}

// changeZone alters the zone that text starts with, or else what all zones have.
func changeZone(p *conns.Policy, text, separator string, alter func(*conns.Zone, string) error) error {
	first, rest, zoned := strings.Cut(text, separator)
	if !zoned {
		if err := alter(&p.Zone, text); err != nil {
			return err
		}
		return (&conns.Policy{Zone: p.Zone}).Validate()
	}
	number, err := strconv.ParseUint(first, 0, 16)
	if err != nil {
		return errors.New("for the zone, give a number from 0 to 65535")
	}
	zone := uint16(number)
	z := p.Zones[zone]
	if err := alter(&z, rest); err != nil {
		return err
	}
	if p.Zones == nil {
		p.Zones = map[uint16]conns.Zone{}
	}
	p.Zones[zone] = z
	return (&conns.Policy{Zone: z}).Validate()
}
