package remote

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"text/tabwriter"

	"weir/cmd/weir/internal/plain"
	"weir/ctrl/inspect"
)

// ListConnections prints them as they come, so that millions take no memory.
func (s *Session) ListConnections() error {
	var line bytes.Buffer
	encoder, before := json.NewEncoder(&line), "["
	err := s.client.Connections(s.text(), func(e *inspect.Connection) (err error) {
		if !s.json {
			_, err = fmt.Fprintln(s.out, plain.Name(e.String()))
			return err
		}
		if line.Reset(); encoder.Encode(e) == nil {
			_, err = fmt.Fprintf(s.out, "%s\n%s", before, bytes.TrimSpace(line.Bytes()))
		}
		before = ","
		return err
	})
	if err == nil && s.json {
		fmt.Fprintln(s.out, map[string]string{"[": "[]", ",": "\n]"}[before])
	}
	return err
}

// FlushConnections ends those that the arguments select.
func (s *Session) FlushConnections() error {
	flushed, err := s.client.FlushConnections(s.text())
	switch {
	case err != nil:
		return err
	case s.json:
		return s.printJSON(map[string]int{"flushed": flushed})
	case flushed == 1:
		fmt.Fprintln(s.out, "flushed 1 connection")
	default:
		fmt.Fprintf(s.out, "flushed %d connections\n", flushed)
	}
	return nil
}

// ConnectionStats prints the tracker's counts.
func (s *Session) ConnectionStats() error {
	c, err := s.client.ConnectionStats()
	if err != nil {
		return err
	}
	if s.json {
		return s.printJSON(c)
	}
	w := tabwriter.NewWriter(s.out, 0, 0, 2, ' ', 0)
	counts := func(heading string, byName map[string]uint64) {
		fmt.Fprint(w, heading, "\t")
		for i, name := range slices.Sorted(maps.Keys(byName)) {
			fmt.Fprintf(w, "%s%s=%d", " "[:min(i, 1)], plain.Name(name), byName[name])
		}
		fmt.Fprintln(w)
	}
	fmt.Fprintf(w, "connections\t%d of %d, in %d MiB\ncreated\t%d\n", c.Connections, c.Limit, c.Memory>>20, c.Created)
	counts("ended", c.Ended)
	counts("refused", c.Refused)
	fmt.Fprintf(w, "invalid packets\t%d\nfragments\t%d held, %d datagrams reassembled\n", c.Invalid, c.FragmentsHeld, c.Reassembled)
	for _, z := range c.Zones {
		fmt.Fprintf(w, "zone %d\t%d of %d\n", z.Zone, z.Connections, z.Limit)
	}
	return w.Flush()
}
