package virtual

import (
	"fmt"
	"os"
	"slices"
	"sync"

	"weir/dataplane/port"
	"weir/internal/files"
)

// fileClaims keeps a port from overwriting a file that a port reads or writes.
type fileClaims struct {
	mu    sync.Mutex
	specs []*port.Spec
}

// CheckFiles refuses missing inputs, and ports whose files clash.
func CheckFiles(specs []port.Spec) error {
	var claims fileClaims
	for _, spec := range specs {
		if _, err := os.Stat(spec.In); spec.In != "" && err != nil {
			return fmt.Errorf("port %s: %w", spec, err)
		}
		if _, err := claims.claim(spec); err != nil {
			return err
		}
	}
	return nil
}

func (c *fileClaims) claim(spec port.Spec) (release func() error, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	const overwritesInput = "%s is both an input and an output, and would be overwritten; choose another out=FILE"
	if sameFile(spec.In, spec.Out) {
		return nil, fmt.Errorf(overwritesInput, spec.In)
	}
	for _, other := range c.specs {
		switch {
		case sameFile(spec.In, other.Out):
			return nil, fmt.Errorf(overwritesInput, spec.In)
		case sameFile(spec.Out, other.In):
			return nil, fmt.Errorf(overwritesInput, other.In)
		case sameFile(spec.Out, other.Out):
			return nil, fmt.Errorf("%s is the output of two ports; give each its own out=FILE", spec.Out)
		}
	}
	c.specs = append(c.specs, &spec)
	return func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.specs = slices.DeleteFunc(c.specs, func(s *port.Spec) bool { return s == &spec })
		return nil
	}, nil
}

// sameFile lets any number of ports share a device such as /dev/null.
func sameFile(a, b string) bool {
	mode, same := files.Same(a, b)
	return same && mode&os.ModeCharDevice == 0
}
