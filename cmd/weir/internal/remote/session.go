// Package remote carries out the commands that talk to a running switch: it
// makes sense of their arguments, calls package client, and prints the result
// as text or JSON.
package remote

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"weir/cmd/weir/internal/plain"
	"weir/ctrl/client"
	"weir/ctrl/flowtext"
	"weir/ctrl/target"
	"weir/dataplane/flow"
)

// Options are the flags that all of the commands have.
type Options struct {
	Credentials target.Credentials
	Timeout     time.Duration
	JSON        bool
	Warn        func(*flowtext.Error) // if set, hears of doubtful lines
}

// WarnTo returns a Warn that prints.
func WarnTo(w io.Writer) func(*flowtext.Error) {
	return func(warning *flowtext.Error) { fmt.Fprintln(plain.Writer(w), "weir: warning:", warning) }
}

// Session is one command's connection, input and output.
type Session struct {
	client  *client.Client
	dial    func() (*client.Client, error)
	target  target.Target
	args    []string // those after the target
	json    bool
	timeout time.Duration
	warn    func(*flowtext.Error)
	in      io.Reader
	out     *bufio.Writer

	ctx     context.Context
	windsUp atomic.Bool // the command ends by itself when it is interrupted
}

// Run connects to the target that args start with, or else to the default
// one, and runs a command on the rest.
func Run(ctx context.Context, options Options, args []string, in io.Reader, out io.Writer, command func(*Session) error) (err error) {
	s := &Session{ctx: ctx, target: target.Default(), args: args, json: options.JSON, timeout: options.Timeout, warn: options.Warn, in: in, out: bufio.NewWriter(plain.Writer(out))}
	if len(args) > 0 && IsTarget(args[0]) {
		if s.target, err = target.Parse(args[0]); err != nil {
			return err
		}
		s.args = args[1:]
	}
	for _, arg := range s.args {
		if strings.TrimSpace(arg) == "" { // as an unset variable gives; as a filter it would select every rule
			return errors.New("an argument is empty; to mean every rule or the default switch, leave it out")
		}
		if IsTarget(arg) {
			return fmt.Errorf("%q: the target must be the first argument", arg)
		}
		if isSocket(arg) {
			return fmt.Errorf("%s is a socket; write unix:%s", arg, arg)
		}
	}
	config, err := options.Credentials.Load()
	if err != nil {
		return err
	}
	s.dial = func() (*client.Client, error) {
		return client.Dial(ctx, s.target, client.Options{TLS: config, Timeout: options.Timeout})
	}
	if s.client, err = s.dial(); err != nil {
		return err
	}
	defer s.client.Close()
	done := make(chan error, 1)
	go func() { done <- cmp.Or(command(s), s.out.Flush()) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done(): // the command may be waiting for its input, which nothing can wake
	}
	if s.windsUp.Load() {
		select {
		case err := <-done:
			return err
		case <-time.After(windUpTime):
		}
	}
	return errors.New("interrupted")
}

const windUpTime = 5 * time.Second

// untilInterrupted is for a command whose usual end is an interrupt.
func (s *Session) untilInterrupted() context.Context {
	s.windsUp.Store(true)
	return s.ctx
}

// IsTarget also takes the spellings for listening, so that Parse explains the slip.
func IsTarget(arg string) bool {
	method, _, ok := strings.Cut(strings.TrimPrefix(arg, "p"), ":")
	return ok && (method == "unix" || method == "tcp" || method == "ssl")
}

// NoArguments checks that args have nothing besides a target.
func NoArguments(args []string) error {
	for i, arg := range args {
		if i > 0 || !IsTarget(arg) {
			return fmt.Errorf("%q is neither a command nor a target such as unix:PATH or tcp:HOST:PORT", arg)
		}
	}
	return nil
}

// text returns the arguments as one piece of flow text.
func (s *Session) text() string { return strings.Join(s.args, " ") }

// reading returns the options for text that may name the switch's ports and tables.
func (s *Session) reading() ([]flowtext.Option, error) {
	ports, err := s.client.Ports()
	return []flowtext.Option{flowtext.WithPorts(ports), flowtext.WithTables(s.layout), flowtext.WithWarnings(s.warn)}, err
}

// layout asks on a connection of its own, since the session's may be amid a
// transaction. If the switch does not say, no table has a name.
func (s *Session) layout() flow.Layout {
	c, err := s.dial()
	if err != nil {
		return nil
	}
	defer c.Close()
	l, _ := c.Layout()
	return l
}

// printJSON leaves "->" as it is, which the default encoding would escape.
func (s *Session) printJSON(v any) error {
	encoder := json.NewEncoder(s.out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
