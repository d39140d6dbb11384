package vswitchd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"weir/cmd/weir/internal/remote"
	"weir/cmd/weir/internal/trace"
	"weir/cmd/weir/internal/version"
)

// command is one of ovs-appctl. It runs between rounds.
type command struct {
	name, usage string
	least, most int // arguments
	run         func(*request) error
}

type request struct {
	*Daemon
	ctx  context.Context
	args []string
	out  io.Writer
}

func commands() []command {
	return []command{
		{"bond/show", "[port]", 0, 1, (*request).showBonds},
		{"dpctl/dump-conntrack", "[-m] [-s] [dp] [zone=N]", 0, 4, (*request).dumpConnections},
		{"dpctl/flush-conntrack", "[dp] [zone=N] [ct-orig-tuple] [ct-reply-tuple]", 0, 4, (*request).flushConnections},
		{"exit", "[--cleanup]", 0, 1, (*request).quit},
		{"fdb/flush", "[bridge]", 0, 1, (*request).flushStations},
		{"fdb/show", "bridge", 1, 1, (*request).showStations},
		{"list-commands", "", 0, 0, (*request).listCommands},
		{"ofproto/list", "", 0, 0, (*request).listBridges},
		{"ofproto/trace", "bridge flow [packet] [--ct-next state]...", 2, 64, (*request).trace},
		{"version", "", 0, 0, (*request).version},
	}
}

func (d *Daemon) command(ctx context.Context, name string, args []string) (string, error) {
	all := commands()
	i := slices.IndexFunc(all, func(c command) bool { return c.name == name })
	if i < 0 {
		return "", fmt.Errorf(`%.80q is not a valid command (use "list-commands" to see a list of valid commands)`, name)
	}
	if c := all[i]; len(args) < c.least || len(args) > c.most {
		return "", errors.New(strings.TrimSpace("usage: " + name + " " + c.usage))
	}
	d.lock.Lock()
	defer d.lock.Unlock()
	var out strings.Builder
	if err := all[i].run(&request{d, ctx, args, &out}); err != nil {
		return "", err
	}
	return out.String(), nil
}

func (r *request) bridge(name string) (*bridge, error) {
	for _, b := range r.bridges {
		if b.name == name {
			return b, nil
		}
	}
	return nil, errors.New("no such bridge")
}

func (r *request) quit() error {
	if r.cleanup = slices.Contains(r.args, "--cleanup"); len(r.args) > 0 && !r.cleanup {
		return errors.New("usage: exit [--cleanup]")
	}
	r.exit()
	return nil
}

func (r *request) version() error {
	fmt.Fprintln(r.out, "weir vswitchd", version.String())
	return nil
}

func (r *request) listCommands() error {
	fmt.Fprintln(r.out, "The available commands are:")
	for _, c := range commands() {
		fmt.Fprintf(r.out, "  %-23s %s\n", c.name, c.usage)
	}
	return nil
}

func (r *request) listBridges() error {
	for _, b := range r.sorted() {
		fmt.Fprintln(r.out, b.name)
	}
	return nil
}

// trace is weir trace on the bridge's socket.
func (r *request) trace() error {
	var words, states []string
	for args := r.args; len(args) > 0; args = args[1:] {
		switch arg := args[0]; {
		case arg == "--ct-next" && len(args) > 1:
			states, args = append(states, args[1]), args[1:]
		case arg == "--names" || arg == "--no-names":
		case strings.HasPrefix(arg, "-"):
			return fmt.Errorf("weir lacks the option %.40s; a trace changes nothing", arg)
		default:
			words = append(words, arg)
		}
	}
	if len(words) < 2 {
		return errors.New("give a bridge and a flow")
	}
	b, err := r.bridge(words[0])
	if err != nil {
		return err
	}
	assume, err := trace.ParseAssumptions(states)
	if err != nil {
		return err
	}
	fmt.Fprintf(r.out, "bridge(%q)\n", b.name)
	args := []string{b.socket(".mgmt").String(), strings.Join(words[1:], " ")}
	return remote.Run(r.ctx, remote.Options{}, args, nil, r.out, func(s *remote.Session) error { return s.Trace(assume) })
}
