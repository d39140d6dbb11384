package checker

import (
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"
)

// progress says what a long run is doing: on a terminal in one line that it
// rewrites and then clears, and in a log with a line now and then.
type progress struct {
	doing atomic.Pointer[string]
	stop  func() // waits until nothing more will be written
}

func (p *progress) say(doing string) { p.doing.Store(&doing) }

func startProgress(log io.Writer) *progress {
	const patience, onTerminal, inLog = time.Second, 100 * time.Millisecond, 5 * time.Second
	file, isFile := log.(*os.File)
	terminal := isFile && term.IsTerminal(int(file.Fd()))
	stopping, stopped, began := make(chan struct{}), make(chan struct{}), time.Now()
	p := &progress{stop: sync.OnceFunc(func() { close(stopping); <-stopped })}
	p.say("starting")
	go func() {
		defer close(stopped)
		for wait := patience; ; {
			select {
			case <-stopping:
				if terminal && wait != patience {
					fmt.Fprint(log, "\r\x1b[K")
				}
				return
			case <-time.After(wait):
			}
			if line := fmt.Sprintf("weir: %s (%.0f s)", *p.doing.Load(), time.Since(began).Seconds()); terminal {
				fmt.Fprint(log, "\r\x1b[K", line)
				wait = onTerminal
			} else {
				fmt.Fprintln(log, line)
				wait = inLog
			}
		}
	}()
	return p
}
