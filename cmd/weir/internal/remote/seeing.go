package remote

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"weir/cmd/weir/internal/capture"
	"weir/cmd/weir/internal/plain"
	"weir/cmd/weir/internal/top"
	"weir/cmd/weir/internal/trace"
	"weir/ctrl/inspect"
	"weir/dataplane/flow"
)

// Trace follows the packet in the arguments through the switch, with some answers of the connection tracker assumed.
func (s *Session) Trace(assume []flow.Match) error {
	ports, err := s.client.Ports()
	if err != nil {
		return err
	}
	in, err := trace.ParsePacket(s.text(), ports)
	if err != nil {
		return err
	}
	in.Assume = assume
	return s.printTrace(s.traceAcross(in))
}

// TraceOffline is Trace for a file of rules.
func TraceOffline(o *trace.Offline, args []string, json bool, in io.Reader, out io.Writer) error {
	if len(args) > 0 && IsTarget(args[0]) {
		return fmt.Errorf("give either %s or --flows, not both; the same goes for --services", args[0])
	}
	s := &Session{args: args, json: json, out: bufio.NewWriter(plain.Writer(out))}
	return cmp.Or(s.printTrace(o.Trace(s.text(), in)), s.out.Flush())
}

func (s *Session) printTrace(t *inspect.Trace, err error) error {
	if err != nil {
		return err
	}
	if s.json {
		return s.printJSON(t)
	}
	for line := range strings.Lines(trace.Format(t)) {
		fmt.Fprintln(s.out, plain.Name(strings.TrimSuffix(line, "\n")))
	}
	return nil
}

// Top shows rates until it is interrupted.
func (s *Session) Top(o top.Options, out io.Writer) error {
	o.JSON = s.json
	return top.Run(s.untilInterrupted(), o, s.target.String(), s.client.Sample, s.in, out)
}

// Capture writes the traffic of the port in the arguments until it is interrupted.
func (s *Session) Capture(o capture.Options, out, log io.Writer) error {
	if len(s.args) != 1 {
		return errors.New("give one port, by number or name; to filter its traffic, pipe it to tcpdump")
	}
	ports, err := s.findPorts(s.args)
	if err != nil {
		return err
	}
	ports[0].Name = plain.Name(ports[0].Name)
	return capture.Run(s.untilInterrupted(), o, s.client, ports[0], out, log)
}
