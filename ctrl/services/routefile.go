package services

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"weir/ctrl/internal/typed"
	"weir/internal/advice"
)

const maxRouteLine = 64 << 10

var maxRouteFile int64 = 256 << 20 // tests lower it

// routeFile reads lines of "PREFIX [via] NEXTHOP...", which is far quicker than
// YAML, and routes as "ip route" prints them.
type routeFile struct {
	*router
	line    int        // to blame
	pending routeEntry // more next hops may follow it
	from    int        // its line, or 0 if there is none
}

func (r *router) readFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	limited := &io.LimitedReader{R: f, N: maxRouteFile + 1}
	scanner := bufio.NewScanner(typed.Decoded(limited))
	scanner.Buffer(make([]byte, maxRouteLine), maxRouteLine)
	scanner.Split(typed.SplitLines)
	file := routeFile{router: r, line: 1}
	for ; scanner.Scan() && limited.N > 0; file.line++ {
		if err := file.readLine(scanner.Text()); err != nil {
			return fmt.Errorf("%s:%d: %w", path, file.line, err)
		}
	}
	switch err := scanner.Err(); {
	case limited.N == 0:
		return fmt.Errorf("%s is over the limit of %d MiB", path, maxRouteFile>>20)
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s:%d: the line is over the limit of %d bytes", path, file.line, maxRouteLine)
	case err != nil:
		return err
	}
	if err := file.flush(); err != nil {
		return fmt.Errorf("%s:%d: %w", path, file.line, err)
	} else if file.from == 0 {
		advice.NoteEmptyRouteFile(&r.notes, path)
	}
	return nil
}

func (f *routeFile) readLine(line string) error {
	line, _, _ = strings.Cut(line, "#")
	if strings.ContainsFunc(line, func(c rune) bool { return c > '~' || c < '\t' || c == 0x1a }) {
		line = typed.Typography.Replace(line)
	}
	// "ip -oneline" puts a backslash for each line end.
	words := strings.FieldsFunc(line, func(c rune) bool { return c == ' ' || c == '\t' || c == ',' || c == ';' || c == '\\' })
	switch {
	case len(words) == 0:
		return nil
	case !strings.EqualFold(words[0], "nexthop") && words[0] != "nh_info":
		if err := f.flush(); err != nil {
			return err
		}
		f.from = f.line
		return f.pending.read(words)
	case f.from == 0:
		return fmt.Errorf("a %s line needs a route before it", words[0])
	}
	return f.pending.readAttributes(words)
}

func (f *routeFile) flush() error {
	if f.from == 0 {
		return nil
	}
	err := f.addEntry(&f.pending)
	if err != nil {
		f.line = f.from
	}
	return err
}
